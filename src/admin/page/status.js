// Draws /status.json once a second. Everything from the proxy goes in as text, never as markup.

const ROWS_FOR_A_POOL = 40;
const CHART_SECONDS = 180;

const byId = (id) => document.getElementById(id);

function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

function scaled(value, step, units) {
  const power = Math.min(units.length - 1, Math.max(0, Math.floor(Math.log(value || 1) / Math.log(step))));
  const number = value / step ** power;
  return `${number.toFixed(power > 0 && number < 100 ? 1 : 0)}${units[power]}`;
}

const count = (value) => scaled(value, 1000, ["", "k", "M"]);
const bytes = (value) => scaled(value, 1024, [" B", " KiB", " MiB", " GiB"]);
const time = (microseconds) => scaled(microseconds, 1000, [" µs", " ms", " s"]);
const percent = (share) => `${(share * 100).toFixed(share === 1 ? 0 : 1)}%`;
const age = (seconds) => (seconds < 172800 ? scaled(seconds, 60, [" s", " min", " h"]) : `${Math.floor(seconds / 86400)} days`);
const orDash = (value, format) => (value == null ? "–" : format(value));

// A scale takes the largest value, and gives the value at the chart's top and the height, from 0 to 1, of any value.
const linear = (most) => ({ top: most * 1.1, height: (value) => value / (most * 1.1) });
const shares = () => ({ top: 1, height: (value) => value });
// From 10 µs up. On a linear scale, one timeout would flatten the rest of the chart for minutes.
function logarithmic(most) {
  const decades = Math.max(2, Math.ceil(Math.log10(most / 10)));
  return { top: 10 ** (decades + 1), height: (value) => Math.max(0, Math.log10(value / 10)) / decades };
}

function chart(id, history, format, scale, series) {
  const { top, height } = scale(Math.max(1, ...series.flatMap(({ field }) => history.map((sample) => sample[field] ?? 0))));
  const span = Math.min(CHART_SECONDS, Math.max(30, history.length));
  const shape = (tag) => document.createElementNS("http://www.w3.org/2000/svg", tag);
  const picture = shape("svg");
  picture.setAttribute("viewBox", `0 -2 ${span - 1} 104`);
  picture.setAttribute("preserveAspectRatio", "none");
  const legend = element("div", "legend");
  for (const { field, label, style: colour } of series) {
    const style = colour === "first" || history.some((sample) => sample[field] > 0) ? colour : "faint";
    const point = (sample, index) => {
      const starts = history[index - 1]?.[field] == null;
      return sample[field] == null ? "" : `${starts ? "M" : "L"}${span - history.length + index} ${100 - 100 * height(sample[field])}`;
    };
    const line = picture.appendChild(shape("path"));
    line.setAttribute("class", style);
    line.setAttribute("d", history.map(point).join(""));
    legend.append(element("span", style, `${label} ${orDash(history.at(-1)?.[field], format)}`));
  }
  const section = byId(id);
  const axis = (...labels) => element("div", "axis", ...labels.map((label) => element("span", "", label)));
  section.replaceChildren(section.firstElementChild, legend, axis(format(top)), picture, axis(`${span} s ago`, "now"));
}

function verdict(status) {
  const lines = [];
  const say = (style, text) => lines.push(element("p", style, text));
  const servers = new Map(status.pools.flatMap((pool) => pool.servers.map((server) => [server.name, { ...server, pool }])));
  const sick = [...servers.values()].filter((server) => server.state !== "up");
  for (const { name, state, pool, deletes_owed: owed, overflowed } of sick.slice(0, 3)) {
    const debt = owed === 1 ? "1 delete is owed to it" : `${count(owed)} deletes are owed to it`;
    say(state, `${name} (pool ${pool.name}) is ${state}; ${overflowed ? "only a flush can settle what it missed" : debt}.`);
  }
  if (sick.length > 3) say("down", `In all, ${sick.length} of ${servers.size} servers are out.`);
  if (sick.length === 0) say("up", servers.size === 1 ? "The server is up." : `All ${servers.size} servers are up.`);
  const warnings = [...servers.values()].flatMap(({ name, warnings }) => warnings.map((text) => `${name} ${text}.`));
  for (const warning of warnings.slice(0, 5)) say("replaying", warning);
  if (warnings.length > 5) say("replaying", `The log has ${warnings.length - 5} more warnings about servers.`);

  const now = status.history.at(-1);
  if (now?.gutter_requests > 0) {
    const load = `${count(now.gutter_requests)} requests a second, ${orDash(now.gutter_hit_rate, percent)} hits`;
    if (now.failovers_failed > 0) say("down", `The gutter is not coping: ${count(now.failovers_failed)} failures a second (${load}).`);
    else if ((now.gutter_hit_rate ?? 1) < 0.5) say("replaying", `The gutter is coping, but most of its reads miss: ${load}.`);
    else say("up", `The gutter is coping: ${load}.`);
  }
  if (now?.errors > 0) say("down", `${count(now.errors)} requests a second are failing.`);
  const local = status.local_cache;
  if (local.max_bytes > 0) {
    const size = `${count(local.items)} values in ${bytes(local.bytes)} of ${bytes(local.max_bytes)}`;
    say("up", `The local cache answers ${orDash(now?.local_hit_rate, percent)} of its reads, and holds ${size}.`);
  }
  for (const { pool, step, moving, seconds_left: left, leaving, held_up_by: trouble, has_next: hasNext } of status.resizes) {
    if (step === 0 && hasNext) say("replaying", `Pool ${pool} goes by a newer placement than this sidecar's route file has.`);
    if (step === 0) continue;
    const sentences = [`Pool ${pool} is in step ${step} of 3 of a resize${moving > 0 ? `, which moves ${percent(moving)} of its keys` : ""}.`];
    if (step === 2) sentences.push(`${count(now?.old_owner_hits ?? 0)} reads a second find their value only on the old owner.`);
    sentences.push(trouble ? `It is held up by ${trouble}.` : `It ends in ${age(left)}.`);
    if (leaving.length > 0) sentences.push(`Then ${leaving.join(", ")} can be switched off.`);
    if (hasNext) sentences.push("This sidecar's route file has another placement.");
    say(trouble ? "down" : "replaying", sentences.join(" "));
  }
  const { journal, reload, shared_journal: shared } = status;
  const lost = shared.filter((member) => !member.reachable).map((member) => member.name);
  if (lost.length === 0 && shared.length > 0) say("up", "The shared journal is reachable.");
  else if (lost.length < shared.length) say("replaying", `${lost.join(" and ")} of the shared journal cannot be reached.`);
  else if (lost.length > 0) say("down", "The shared journal cannot be reached, so other sidecars do not hear of this one's debts.");
  if (!journal.durable) say("replaying", "The journal is in memory only.");
  if (journal.bytes > 0.8 * journal.max_bytes) say("down", `The journal holds ${bytes(journal.bytes)} of ${bytes(journal.max_bytes)}.`);
  if (reload.error) say("replaying", "The route file on disk was refused; the old routes are in force.");
  byId("verdict").replaceChildren(...lines);
}

function table(headings, rows) {
  const head = headings.map(([text, style]) => element("th", style ?? "", text));
  return element("table", "", element("tr", "", ...head), ...rows);
}

function pools(status, earlier, seconds) {
  const before = new Map(earlier?.pools.flatMap((pool) => pool.servers.map((server) => [server.name, server])));
  const isShared = status.shared_journal.length > 0;
  const rows = status.pools.flatMap((pool) => {
    const servers = pool.servers.toSorted((one, other) => (one.state === "up") - (other.state === "up"));
    const row = (server, index) => {
      const grown = (field) => (before.has(server.name) ? Math.max(0, server[field] - before.get(server.name)[field]) : null);
      const rate = (field) => orDash(grown(field), (amount) => count(amount / seconds));
      // Until there are two polls to compare, the mean is over the server's whole life.
      const [spent, requests] = ["request_time_us", "requests"].map((field) => grown(field) ?? server[field]);
      return element(
        "tr",
        server.state === "up" ? "" : "sick",
        element("td", "left", index > 0 ? "" : pool.name, element("span", "faint", index === 0 && pool.gutter && pool.name !== "gutter" ? " (gutter)" : "")),
        element("td", "name", server.name),
        element("td", "left", server.version ?? "–"),
        element("td", `left ${server.state}`, server.state),
        element("td", "", rate("requests")),
        element("td", grown("errors") > 0 ? "down" : "", rate("errors")),
        element("td", "", requests > 0 ? time(spent / requests) : "–"),
        element("td", "", count(server.deletes_owed)),
        ...(isShared ? [element("td", "", count(server.fleet_deletes_owed) + (server.fleet_debt_age > 0 ? ` for ${age(server.fleet_debt_age)}` : ""))] : []),
      );
    };
    const more = servers.length - ROWS_FOR_A_POOL;
    const rest = more > 0 ? [element("tr", "", element("td", ""), element("td", "left faint", `and ${more} more`))] : [];
    return [...servers.slice(0, ROWS_FOR_A_POOL).map(row), ...rest];
  });
  const headings = [["Pool", "left"], ["Server", "left"], ["Version", "left"], ["State", "left"], ["Requests/s"], ["Errors/s"], ["Mean latency"], ["Deletes owed"]];
  if (isShared) headings.push(["Owed by the fleet"]);
  byId("pools").replaceChildren(table(headings, rows));
}

function hotKeys({ by_requests: byRequests, by_bytes: byBytes }) {
  const list = (title, keys, format) => {
    const row = ({ key, per_second: rate, local }) =>
      element("tr", "", Object.assign(element("td", "name", key ?? "(hidden)"), { title: key ?? "" }), element("td", "", `${local ? "local · " : ""}${format(rate)}/s`));
    return table([[title, "left"], [""]], keys.map(row));
  };
  byId("hot-keys").replaceChildren(list("By requests", byRequests, count), list("By bytes", byBytes, bytes));
}

function draw(status, earlier, seconds) {
  const { history, reload, time: now } = status;
  byId("about").textContent = `${status.version} · up ${age(now - status.started)} · workers: ${status.workers} · clients: ${status.clients}`;
  verdict(status);
  chart("rate-chart", history, count, linear, [
    { field: "requests", label: "all", style: "first" },
    { field: "gutter_requests", label: "gutter", style: "second" },
    { field: "errors", label: "failed", style: "down" },
  ]);
  chart("hit-chart", history, percent, shares, [{ field: "hit_rate", label: "all", style: "first" }, { field: "gutter_hit_rate", label: "gutter", style: "second" }]);
  chart("latency-chart", history, time, logarithmic, [{ field: "p50_us", label: "p50", style: "first" }, { field: "p99_us", label: "p99", style: "second" }]);
  pools(status, earlier, seconds);
  hotKeys(status.hot_keys);
  byId("routes").textContent = status.routes.join("\n");
  byId("reload").className = reload.error ? "down" : "";
  byId("reload").textContent = reload.error
    ? `Refused ${age(now - reload.last_attempt)} ago: ${reload.error}`
    : `Loaded ${age(now - reload.last_success)} ago.`;
}

async function poll(earlier, earlierAt) {
  let status;
  try {
    status = await (await fetch("status.json", { signal: AbortSignal.timeout(5000) })).json();
    draw(status, earlier, (performance.now() - earlierAt) / 1000);
  } catch (error) {
    byId("verdict").replaceChildren(element("p", "down", `The proxy is not answering, so what is below is old (${error.message}).`));
  }
  setTimeout(poll, 1000, status, performance.now());
}

async function explain() {
  const key = byId("key").value;
  const path = key && (await (await fetch(`explain?${new URLSearchParams({ key })}`)).text());
  if (key === byId("key").value) byId("path").textContent = path;
}

byId("key").addEventListener("input", explain);
byId("key").value = new URLSearchParams(location.search).get("key") ?? "";
explain();
poll();
