//! The settings of `OriginalClientHashRoute`.

use super::kind::{Kind, Routes};
use crate::config::NodeId;
use crate::config::fields::Fields;

#[derive(Clone, Debug)]
pub struct OriginalClientHash {
    pub children: Vec<NodeId>,
    pub offset: u64,
}

impl Kind for OriginalClientHash {
    fn read(fields: &Fields, routes: &mut dyn Routes) -> Self {
        let children = routes.children(fields);
        if children.len() > 1 && !routes.settings().retain_source_ip {
            fields.item.warn("every request here will fail, unless the proxy is started with --retain-source-ip");
        }
        let offset = fields.optional("offset", |item| item.integer(0..=i64::MAX as u64));
        OriginalClientHash { children, offset: offset.unwrap_or(0) }
    }

    fn shorthand() -> Option<&'static str> {
        Some("children")
    }

    fn children(&self) -> Vec<NodeId> {
        self.children.clone()
    }
}
