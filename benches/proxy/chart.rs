//! The chart in `docs/performance.md`.

/// A bar for each workload, from twemproxy's CPU over ours.
pub fn cpu_shares(ratios: &[(&str, f64)]) -> String {
    const FULL: f64 = 440.0;
    let row = |(index, (name, ratio)): (usize, &(&str, f64))| {
        let (top, width) = (40 + index * 30, FULL / ratio);
        format!(
            r##"<text x="90" y="{text}" text-anchor="end">{name}</text>
<rect x="100" y="{top}" width="{FULL}" height="20" fill="#d9dde3"/>
<rect x="100" y="{top}" width="{width:.0}" height="20" fill="#1f6feb"/>
<text x="106" y="{text}" fill="#fff">{share:.0}%</text>
"##,
            text = top + 15,
            share = 100.0 / ratio
        )
    };
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="600" height="{}" font-family="sans-serif" font-size="14">
<rect width="100%" height="100%" fill="#fff"/>
<text x="100" y="24">memrouter's CPU for a request, as a share of twemproxy's</text>
{}</svg>
"##,
        50 + ratios.len() * 30,
        ratios.iter().enumerate().map(row).collect::<String>()
    )
}
