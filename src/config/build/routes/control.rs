//! `ErrorRoute` and `LoggingRoute`.

use super::{Builder, Fields, Item, Routes};
use crate::config::node::Error;
use crate::config::{ErrorKind, Node};

pub fn error(_: &mut Builder, fields: &Fields) -> Node {
    let result = fields.optional("result", |item| {
        let written = item.string()?;
        let name = written.strip_prefix("mc_res_");
        let name = item.expect(name, r#"an error such as "mc_res_busy""#)?;
        let kind = item.with(name).choice("error", &ErrorKind::NAMES)?;
        Some((kind, name.replace('_', " ")))
    });
    let (kind, name) = result.unwrap_or((ErrorKind::LocalError, "local error".into()));
    let response = fields.optional("response", Item::string);
    let message = response.as_deref().filter(|text| !text.is_empty());
    // Checked and no more: every error is counted here.
    fields.flag("enable_logging", true);
    error_node(kind, message.unwrap_or(&name))
}

/// A line break in the message would end the reply early.
pub fn error_node(kind: ErrorKind, message: &str) -> Node {
    Node::Error(Error { kind, message: message.replace(char::is_control, " ") })
}

pub fn logging(builder: &mut Builder, fields: &Fields) -> Node {
    Node::Logging(builder.child_or_null(fields, "target"))
}
