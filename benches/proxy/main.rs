//! The proxy's benchmarks: `cargo bench --bench proxy -- [SECTION..]`. `docs/reference/performance.md` has the
//! method and the results. `ROUNDS` sets how many runs each median is taken from, and `PROXY`
//! names another binary to measure.

mod copies;
mod cost;
mod footprint;
mod incast;
mod load;
mod outage;
#[path = "../../tests/support/mod.rs"]
mod support;

const SECTIONS: [(&str, fn()); 11] = [
    ("compare", cost::beside_twemproxy),
    ("features", cost::of_features),
    ("sockets", cost::of_client_sockets),
    ("scale", cost::at_scale),
    ("outage", outage::run),
    ("local", copies::local_cache),
    ("replicas", copies::frozen_replica),
    ("sweep", copies::sweep),
    ("footprint", footprint::at_rest),
    ("soak", footprint::soak),
    ("incast", incast::run),
];

fn main() {
    let mut names: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    if names.is_empty() {
        names.push("compare".into());
    }
    for name in names {
        let Some((_, run)) = SECTIONS.iter().find(|(known, _)| *known == name) else {
            eprintln!("there is no section {name:?}; choose from {}", SECTIONS.map(|(name, _)| name).join(", "));
            std::process::exit(2);
        };
        println!("\n## {name}\n");
        run();
    }
}

/// The value that this share of the others do not exceed.
fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

fn megabytes(bytes: u64) -> f64 {
    bytes as f64 / 1e6
}
