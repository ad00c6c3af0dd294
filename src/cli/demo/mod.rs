//! `memrouter demo`: an outage and a cut link, played on real servers and told from real replies.

mod client;
mod rig;
mod wire;

use std::time::{Duration, Instant};

use tokio::signal::unix::{SignalKind, signal};

use super::outcome::{Failure, say};
use client::Client;
use rig::Rig;

const KEYS: usize = 3000;
const PROMISED: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Args {
    /// Go on serving afterwards, until Ctrl-C
    #[arg(long)]
    keep: bool,
}

pub fn run(args: Args) -> Result<(), Failure> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let [mut interrupt, mut terminate, mut hang_up] =
            [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?, signal(SignalKind::hangup())?];
        // However this ends, dropping the rig stops what it started.
        tokio::select! {
            outcome = play(args.keep) => outcome,
            _ = interrupt.recv() => Ok(()),
            _ = terminate.recv() => Ok(()),
            _ = hang_up.recv() => Ok(()),
        }
    })
}

async fn play(keep: bool) -> Result<(), Failure> {
    let mut rig = Rig::start().await?;
    let (mut client, victim) = (Client::connect(rig.proxy).await?, rig.victim);
    say(format_args!(
        "Two sidecars are on {} and {}, over three memcached servers, a gutter and a shared journal.\n",
        rig.proxy, rig.second_proxy
    ));

    let keys: Vec<String> = (0..KEYS).map(|number| format!("user:{number}")).collect();
    client.set(&keys, "old").await?;
    let held = Client::connect(victim).await?.get(&keys).await?;
    let owned: Vec<String> =
        keys.iter().zip(held).filter(|(_, value)| value.is_some()).map(|(key, _)| key.clone()).collect();
    say(format_args!("1. Stored {KEYS} keys. {} of them are on {victim}.", owned.len()));
    let (deleted, rest) = owned.split_at(owned.len() / 3);
    let (rewritten, untouched) = rest.split_at(rest.len() / 2);

    let mut reader = Client::connect(rig.proxy).await?;
    let traffic = async {
        loop {
            reader.get(&keys).await?;
        }
    };
    let outage = async {
        rig.freeze(true)?;
        wait_for(&rig, "down").await?;
        say(format_args!("2. Froze {victim} under traffic. The proxy has marked it down."));
        let confirmed = client.delete(deleted).await? + client.set(rewritten, "new").await?;
        let from_gutter = count(&client.get(rewritten).await?, Some("new"));
        say(format_args!(
            "3. Deleted {} of its keys and rewrote {}: {confirmed} confirmed.",
            deleted.len(),
            rewritten.len()
        ));
        say(format_args!(
            "   The gutter took over: {} requests so far, and {from_gutter} new values read back.",
            rig.metric("memrouter_gutter_requests_total").await?
        ));
        say(format_args!("   The journal owes it {} deletes.", rig.of_victim("deletes_owed", "").await?));
        rig.freeze(false)?;
        wait_for(&rig, "up").await?;
        say("4. Thawed it. Those deletes were delivered before either sidecar read it again.");
        Ok::<_, Failure>(from_gutter == rewritten.len() && confirmed == deleted.len() + rewritten.len())
    };
    let gutter_coped = tokio::select! { coped = outage => coped?, failed = traffic => return failed };

    let stale = count(&client.get(&owned[..deleted.len() + rewritten.len()]).await?, Some("old"));
    let warm = count(&client.get(untouched).await?, Some("old"));
    say(format_args!("5. Stale reads: {stale}. Its other keys still hit: {warm} of {}.", untouched.len()));
    if !gutter_coped || stale > 0 || warm < untouched.len() || !cut_one_off(&mut rig, untouched).await? {
        return Err("the demo did not go as it should".into());
    }

    if keep {
        say(format_args!(
            "\nStill serving on {}, with a status page at http://{}/. Ctrl-C stops it.",
            rig.proxy, rig.admin
        ));
        std::future::pending::<()>().await;
    }
    Ok(())
}

/// Returns whether the first sidecar then read all that it should, and nothing else.
async fn cut_one_off(rig: &mut Rig, keys: &[String]) -> Result<bool, Failure> {
    let (deleted, untouched) = keys.split_at(keys.len() / 2);
    rig.cut_off_second_proxy();
    let confirmed = Client::connect(rig.second_proxy).await?.delete(deleted).await?;
    say(format_args!(
        "6. Cut the second sidecar off from {}, and deleted {confirmed} more keys through it.",
        rig.victim
    ));
    tokio::time::sleep(PROMISED).await;
    let mut client = Client::connect(rig.proxy).await?;
    let stale = count(&client.get(deleted).await?, Some("old"));
    wait_for(rig, "up").await?;
    let warm = count(&client.get(untouched).await?, Some("old"));
    say(format_args!(
        "7. Stale reads through the first, a second later: {stale}. The rest still hit: {warm} of {}.",
        untouched.len()
    ));
    Ok(confirmed == deleted.len() && stale == 0 && warm == untouched.len())
}

fn count(values: &[Option<String>], wanted: Option<&str>) -> usize {
    values.iter().filter(|value| value.as_deref() == wanted).count()
}

async fn wait_for(rig: &Rig, state: &str) -> Result<(), Failure> {
    let start = Instant::now();
    while rig.of_victim("state", &format!(",state=\"{state}\"")).await? != 1 {
        if start.elapsed() > PATIENCE {
            return Err(format!("the server was never reported {state}").into());
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}
