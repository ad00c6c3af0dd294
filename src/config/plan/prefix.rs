//! Routing prefixes, as flags and aliases write them.

use std::fmt;
use std::str::FromStr;

/// `/region/cluster/`, with both parts present.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RoutingPrefix {
    text: String,
    middle_slash: usize,
}

impl RoutingPrefix {
    /// With all three slashes.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn region(&self) -> &str {
        &self.text[1..self.middle_slash]
    }

    pub fn cluster(&self) -> &str {
        &self.text[self.middle_slash + 1..self.text.len() - 1]
    }

    fn new(region: &str, cluster: &str) -> Self {
        Self { text: format!("/{region}/{cluster}/"), middle_slash: 1 + region.len() }
    }
}

impl Default for RoutingPrefix {
    fn default() -> Self {
        Self::new(".", ".")
    }
}

/// The outer slashes may be left out.
impl FromStr for RoutingPrefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let inner = text.strip_prefix('/').unwrap_or(text);
        let inner = inner.strip_suffix('/').unwrap_or(inner);
        let is_part = |part: &str| !part.is_empty() && !part.contains('/');
        match inner.split_once('/') {
            Some((region, cluster)) if is_part(region) && is_part(cluster) => Ok(Self::new(region, cluster)),
            _ => Err(format!("{text:?} is not a routing prefix; write /region/cluster/")),
        }
    }
}

impl fmt::Display for RoutingPrefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn outer_slashes_are_optional() {
        for text in ["/eu/c1/", "eu/c1", "/eu/c1", "eu/c1/"] {
            let prefix: RoutingPrefix = text.parse().unwrap();
            let parts = (prefix.as_str(), prefix.region(), prefix.cluster());
            assert_eq!(parts, ("/eu/c1/", "eu", "c1"));
        }
    }

    #[test]
    fn a_prefix_has_exactly_two_parts() {
        for text in ["", "/", "//", "///", "/eu/", "/eu//", "//c1/", "/a/b/c/"] {
            assert!(text.parse::<RoutingPrefix>().is_err(), "{text}");
        }
    }
}
