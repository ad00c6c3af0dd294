//! The settings of `ModifyKeyRoute`.

use super::kind::{Kind, Routes};
use crate::config::NodeId;
use crate::config::RoutingPrefix;
use crate::config::fields::Fields;
use crate::config::item::Item;

/// None of the strings holds a space or a control character.
#[derive(Clone, Debug)]
pub struct ModifyKey {
    pub child: NodeId,
    /// Replaces the routing prefix; an empty one removes it.
    pub routing_prefix: Option<String>,
    pub ensure_prefix: String,
    pub replace_prefix: Option<String>,
    pub in_place: bool,
    pub suffix: String,
}

impl Kind for ModifyKey {
    fn read(fields: &Fields, routes: &mut dyn Routes) -> Self {
        let text = |name| fields.optional(name, Item::key_text);
        let (replace_prefix, in_place) = (text("replace_key_prefix"), fields.flag("modify_inplace", false));
        if in_place && replace_prefix.is_some() {
            (fields.item).error(r#""modify_inplace" cannot go with "replace_key_prefix""#);
        }
        ModifyKey {
            child: routes.child(fields, "target"),
            routing_prefix: fields.optional("set_routing_prefix", routing_prefix),
            ensure_prefix: text("ensure_key_prefix").unwrap_or_default(),
            replace_prefix,
            in_place,
            suffix: text("set_key_suffix").unwrap_or_default(),
        }
    }

    fn children(&self) -> Vec<NodeId> {
        vec![self.child]
    }
}

fn routing_prefix(item: &Item) -> Option<String> {
    let text = item.key_text()?;
    if text.is_empty() {
        return Some(text);
    }
    let prefix = text.parse::<RoutingPrefix>().map_err(|why| item.error(why));
    Some(prefix.ok()?.to_string())
}
