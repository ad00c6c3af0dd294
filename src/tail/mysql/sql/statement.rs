//! What a statement that was logged as text means for transactions and tables.

use super::alter::Alteration;
use super::cursor::{Cursor, tokenize};
use super::lexer::Token;
use crate::tail::table_name::TableName;

#[derive(Debug, PartialEq)]
pub enum Statement {
    Begin,
    Commit,
    Rollback,
    Savepoint(String),
    RollbackTo(String),
    XaEnd(String),
    XaCommit(String),
    XaRollback(String),
    Other(Vec<(Scope, Effect)>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Scope {
    Table(TableName),
    Database(String),
}

#[derive(Debug, PartialEq)]
pub enum Effect {
    /// Rows changed without being logged, by a statement of this kind.
    ChangesRows(&'static str),
    Alters(Alteration),
    /// The name now stands for other columns, which the statement does not tell, or for none.
    Replaces,
}

impl Statement {
    /// `database` is the session's default.
    pub fn parse(sql: &[u8], database: &str, backslash_escapes: bool) -> Self {
        let tokens = tokenize(sql, backslash_escapes);
        let mut cursor = Cursor(&tokens);
        let control = [
            "BEGIN",
            "XA START",
            "COMMIT",
            "ROLLBACK TO",
            "ROLLBACK",
            "SAVEPOINT",
            "XA END",
            "XA COMMIT",
            "XA ROLLBACK",
        ];
        let savepoint = |mut cursor: Cursor<'_>| cursor.text().unwrap_or_default().to_lowercase();
        // The server writes an id the same way each time: X'6162',X'',1.
        let xid = |cursor: Cursor<'_>| cursor.0.iter().filter_map(Token::text).collect();
        match cursor.eat_any(&control) {
            Some("BEGIN" | "XA START") => Self::Begin,
            Some("COMMIT") => Self::Commit,
            Some("ROLLBACK TO") => Self::RollbackTo(savepoint(cursor)),
            Some("ROLLBACK") => Self::Rollback,
            Some("SAVEPOINT") => Self::Savepoint(savepoint(cursor)),
            Some("XA END") => Self::XaEnd(xid(cursor)),
            Some("XA COMMIT") => Self::XaCommit(xid(cursor)),
            Some("XA ROLLBACK") => Self::XaRollback(xid(cursor)),
            _ => {
                let mut effects = Effects { database, found: Vec::new() };
                effects.statement(cursor);
                Self::Other(effects.found)
            }
        }
    }
}

/// Whether a `CREATE TABLE` has a foreign key that changes the table's rows.
pub fn has_cascade(create_table: &[u8]) -> bool {
    let tokens = tokenize(create_table, true);
    let actions = ["ON DELETE CASCADE", "ON UPDATE CASCADE", "ON DELETE SET NULL", "ON UPDATE SET NULL"];
    (0..tokens.len()).any(|start| Cursor(&tokens[start..]).eat_any(&actions).is_some())
}

struct Effects<'a> {
    database: &'a str,
    found: Vec<(Scope, Effect)>,
}

impl Effects<'_> {
    fn statement(&mut self, mut cursor: Cursor<'_>) -> Option<()> {
        if cursor.eat("SET STATEMENT") {
            cursor.take_until(|token| token.is("FOR"));
            cursor.skip();
        }
        if cursor.eat("WITH") {
            cursor.take_until(|token| token.is("UPDATE") || token.is("DELETE"));
        }
        cursor.eat("ANALYZE");
        let verb = cursor.eat_any(&[
            "INSERT",
            "REPLACE",
            "LOAD DATA",
            "LOAD XML",
            "UPDATE",
            "DELETE",
            "TRUNCATE",
            "ALTER",
            "RENAME",
            "DROP DATABASE",
            "DROP SCHEMA",
            "CREATE OR REPLACE DATABASE",
            "CREATE OR REPLACE SCHEMA",
            "DROP TABLE",
            "CREATE OR REPLACE TABLE",
            "CREATE TABLE",
        ])?;
        cursor.skip_all(&["LOW_PRIORITY", "HIGH_PRIORITY", "DELAYED", "ONLINE", "IF EXISTS"]);
        let ignores_errors = cursor.eat("IGNORE");
        match verb {
            "INSERT" | "REPLACE" | "TRUNCATE" | "LOAD DATA" | "LOAD XML" => {
                if verb.starts_with("LOAD") {
                    cursor.take_until(|token| token.is("INTO"));
                }
                cursor.skip_all(&["INTO", "TABLE"]);
                let table = self.table(&mut cursor)?;
                self.found.push((table, Effect::ChangesRows(verb)));
            }
            "UPDATE" => self.each_name(cursor.take_until(|token| token.is("SET")), verb),
            "DELETE" => self.each_name(cursor.take_until(|token| token.is("WHERE") || token.is("ORDER")), verb),
            "ALTER" => self.alter(cursor, ignores_errors)?,
            "RENAME" => {
                cursor.eat_any(&["TABLE", "TABLES"])?;
                cursor.eat("IF EXISTS");
                for mut pair in cursor.list() {
                    let old = self.table(&mut pair)?;
                    pair.take_until(|token| token.is("TO"));
                    pair.skip();
                    let new = self.table(&mut pair)?;
                    self.replace(old, "RENAME TABLE");
                    self.replace(new, "RENAME TABLE");
                }
            }
            "DROP TABLE" => {
                for mut item in cursor.list() {
                    let table = self.table(&mut item)?;
                    self.replace(table, verb);
                }
            }
            "CREATE OR REPLACE TABLE" => {
                let table = self.table(&mut cursor)?;
                self.replace(table, verb);
            }
            "CREATE TABLE" => {
                cursor.eat("IF NOT EXISTS");
                let table = self.table(&mut cursor)?;
                if cursor.0.iter().any(|token| token.is("SELECT")) {
                    self.replace(table, "CREATE TABLE ... SELECT");
                } else {
                    self.found.push((table, Effect::Replaces));
                }
            }
            _ => self.replace(Scope::Database(cursor.text()?), verb),
        }
        Some(())
    }

    fn alter(&mut self, mut cursor: Cursor<'_>, ignores_errors: bool) -> Option<()> {
        cursor.eat_any(&["TABLE"])?;
        cursor.eat("IF EXISTS");
        let table = self.table(&mut cursor)?;
        cursor.eat("NOWAIT");
        if cursor.eat("WAIT") {
            cursor.skip();
        }
        if ignores_errors {
            self.found.push((table.clone(), Effect::ChangesRows("ALTER IGNORE TABLE")));
        }
        for mut clause in cursor.list() {
            if let Some(action) = clause.eat_any(&[
                "TRUNCATE PARTITION",
                "DROP PARTITION",
                "EXCHANGE PARTITION",
                "CONVERT PARTITION",
                "CONVERT TABLE",
                "DISCARD",
                "IMPORT",
            ]) {
                self.found.push((table.clone(), Effect::ChangesRows(action)));
                if action != "CONVERT TABLE" {
                    clause.take_until(|token| token.is("TABLE"));
                    clause.skip();
                }
                if let Some(other) = self.table(&mut clause) {
                    self.replace(other, action);
                }
                return Some(());
            }
            if clause.eat("RENAME") && clause.eat_any(&["COLUMN", "INDEX", "KEY"]).is_none() {
                clause.eat_any(&["TO", "AS"]);
                let new = self.table(&mut clause)?;
                self.replace(table, "RENAME TABLE");
                self.replace(new, "RENAME TABLE");
                return Some(());
            }
        }
        self.found.push((table, Alteration::parse(cursor).map_or(Effect::Replaces, Effect::Alters)));
        Some(())
    }

    fn table(&self, cursor: &mut Cursor<'_>) -> Option<Scope> {
        cursor.table_name(self.database).map(Scope::Table)
    }

    fn replace(&mut self, scope: Scope, verb: &'static str) {
        self.changes_rows_once(scope.clone(), verb);
        self.found.push((scope, Effect::Replaces));
    }

    /// A statement that joins tables may write any of them, so every name counts as written.
    fn each_name(&mut self, mut tables: Cursor<'_>, verb: &'static str) {
        while !tables.is_empty() {
            if let Some(table) = self.table(&mut tables) {
                self.changes_rows_once(table, verb);
            }
        }
    }

    fn changes_rows_once(&mut self, scope: Scope, verb: &'static str) {
        let effect = (scope, Effect::ChangesRows(verb));
        if !self.found.contains(&effect) {
            self.found.push(effect);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn changes_users(sql: &str) -> bool {
        let users = Scope::Table(TableName::new("shop", "users"));
        let Statement::Other(effects) = Statement::parse(sql.as_bytes(), "shop", true) else {
            panic!("{sql} was read as transaction control");
        };
        effects.iter().any(|(scope, effect)| *scope == users && matches!(effect, Effect::ChangesRows(_)))
    }

    #[test]
    fn writes_are_found_however_they_are_spelled() {
        for sql in [
            "/* app */ insert ignore into `shop` . `users` values (1)",
            "REPLACE users SET id = 1",
            "UPDATE LOW_PRIORITY orders o JOIN users u ON u.id = o.id SET u.n = 1",
            "DELETE u FROM shop.users AS u WHERE id = 1",
            "SET STATEMENT max_statement_time=1 FOR DELETE FROM users",
            "WITH old AS (SELECT 1) DELETE FROM users",
            "LOAD DATA LOCAL INFILE 'into' IGNORE INTO TABLE `users`",
            "/*!40000 TRUNCATE TABLE users */",
            "DROP TABLE IF EXISTS `a`,`users` /* generated by server */",
            "RENAME TABLE a TO b, c TO users",
            "ALTER TABLE a RENAME TO users",
            "ALTER TABLE users DROP PARTITION p0, p1",
            "ALTER TABLE a EXCHANGE PARTITION p0 WITH TABLE users",
            "CREATE OR REPLACE TABLE users (id INT)",
        ] {
            assert!(changes_users(sql), "{sql}");
        }
    }

    #[test]
    fn reading_or_mentioning_a_table_is_not_a_write() {
        for sql in [
            "INSERT INTO archive SELECT * FROM users",
            "UPDATE orders SET note = 'users' WHERE id IN (SELECT id FROM users)",
            "TRUNCATE other.users",
            "DROP TEMPORARY TABLE users",
            "ALTER TABLE users ADD INDEX (id), RENAME COLUMN a TO b",
            "ANALYZE TABLE users",
            "GRANT INSERT ON users TO app",
        ] {
            assert!(!changes_users(sql), "{sql}");
        }
    }
}
