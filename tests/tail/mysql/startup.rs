//! What is checked at start, passwords and TLS.

use std::fs;
use std::net::TcpListener;

use serde_json::{Value, json};

use super::server::Flavor;
use super::shop::{Shop, USERS, user_keys};
use crate::database::Database;
use crate::recorder::Recorder;
use crate::shop::assert_contains;
use crate::support::free_port;
use crate::tailer::Tailer;

on_both! {
    two_tailers_cannot_share_a_checkpoint,
    a_wrong_server_setting_is_named,
    a_server_that_does_not_log_the_table_is_refused,
    a_missing_grant_is_named,
    a_table_that_the_templates_cannot_serve_is_named,
    the_password_comes_from_a_file_the_environment_or_the_url_and_is_never_logged,
    tls_checks_the_server_and_presents_a_client_certificate,
    tls_never_falls_back_to_plain_text,
}

fn stopped_shop(flavor: Flavor) -> Shop {
    Shop::on(flavor.start(), USERS, user_keys())
}

/// Well formed, with nothing listening at its addresses.
fn lonely_config() -> Value {
    let address = format!("127.0.0.1:{}", free_port());
    json!({"source": format!("mysql://tail@{address}"), "targets": [address], "checkpoint": "checkpoint"})
}

#[test]
fn a_mistake_in_the_config_is_named() {
    for (field, value, message) in [
        ("tabels", json!({}), "unknown field `tabels`"),
        ("tls", json!({"cafile": "x"}), "unknown field `cafile`"),
        ("tls", json!({"ca": "absent.pem"}), "tls.ca: "),
        ("tls", json!({"key": "x"}), "both cert and key"),
        ("targets", json!([]), "targets: list at least one"),
        ("targets", json!(["localhost"]), r#"targets[0]: "localhost" is not host:port"#),
        ("targets", json!(["localhost:1", "localhost:1"]), "listed twice"),
        ("tables", json!({"users": ["k"]}), r#""users" is not database.table"#),
        ("tables", json!({"a.b": ["k:{id"]}), r#"template "k:{id""#),
        ("tables", json!({"a.b": []}), "a.b needs at least one template"),
        ("marker_prefix", json!("a b"), "marker_prefix: "),
        ("password_file", json!("absent"), "password_file: "),
        ("checkpoint", json!("absent/file"), "its folder must exist"),
        ("source", json!("mysql://u:se?cret@127.0.0.1"), "source: expected mysql://"),
        ("source", json!("postgres://u:secret@127.0.0.1"), "postgres://user@host:port/database"),
        ("tls", json!({"ca": "tail.json"}), "tls.ca: not a certificate"),
        ("slot_prefix", json!("a"), "only for a postgres:// source"),
        ("tables", json!({}), "cannot connect to the database at 127.0.0.1:"),
    ] {
        let mut config = lonely_config();
        config[field] = value;
        let log = Tailer::with_config(config).failure(&[]);
        assert_contains(&log, message);
        assert!(!log.contains("cret"), "{log}");
    }
}

#[test]
fn a_busy_admin_address_that_was_asked_for_is_an_error() {
    let mut tailer = Tailer::with_config(lonely_config());
    let _busy = TcpListener::bind(&tailer.admin_addr).unwrap();
    assert_contains(&tailer.failure(&[]), "choose another --admin-addr");
}

fn two_tailers_cannot_share_a_checkpoint(flavor: Flavor) {
    let shop = flavor.shop();
    let mut second = Tailer::with_config(shop.tailer.config.clone());
    second.config["checkpoint"] = json!(shop.tailer.path("checkpoint"));
    assert_contains(&second.failure(&[]), "another tailer is using it");
}

fn a_wrong_server_setting_is_named(flavor: Flavor) {
    let database = flavor.start_with(&[flavor.pick("--log-slave-updates=OFF", "--log-replica-updates=OFF")]);
    let mut shop = Shop::on(database, USERS, user_keys());
    for (setting, wrong, right) in [("binlog_format", "MIXED", "ROW"), ("binlog_row_image", "MINIMAL", "FULL")] {
        shop.database.sql(&format!("SET GLOBAL {setting} = {wrong}"));
        assert_contains(&shop.tailer.failure(&[]), &format!("{setting}={wrong}; set {setting}={right}"));
        shop.database.sql(&format!("SET GLOBAL {setting} = {right}"));
    }
    let for_comments = flavor.pick("binlog_annotate_row_events", "binlog_rows_query_log_events");
    shop.database.sql(&format!("SET GLOBAL {for_comments} = OFF"));
    shop.tailer.start(&[]);
    assert_contains(&shop.tailer.log(), &format!("set {for_comments}=ON"));
    shop.tailer.stop();

    shop.tailer.config["tables"] = json!({});
    shop.tailer.config["marker_prefix"] = json!("remote:");
    let log = shop.tailer.failure(&[]);
    assert_contains(&log, &format!("set {for_comments}=ON"));
    assert_contains(&log, flavor.pick("set log_slave_updates=ON", "set log_replica_updates=ON"));
}

fn a_server_that_does_not_log_the_table_is_refused(flavor: Flavor) {
    let target = Recorder::start();
    for (option, advice) in [
        ("--skip-log-bin", "set log_bin=ON"),
        ("--binlog-do-db=other", "change binlog_do_db"),
        ("--binlog-ignore-db=shop", "change binlog_ignore_db"),
    ] {
        let database = flavor.start_with(&[option]);
        let mut tailer = Tailer::new(&database, &[&target.address], user_keys());
        assert_contains(&tailer.failure(&[]), advice);
    }
}

fn a_missing_grant_is_named(flavor: Flavor) {
    let mut shop = stopped_shop(flavor);
    for (grant, advice) in [
        ("REPLICATION SLAVE ON *.*", "GRANT REPLICATION SLAVE ON *.*"),
        ("REPLICATION CLIENT ON *.*", flavor.pick("GRANT BINLOG MONITOR ON *.*", "GRANT REPLICATION CLIENT ON *.*")),
        ("SELECT ON shop.*", "GRANT SELECT ON `shop`.`users`"),
    ] {
        shop.database.sql(&format!("REVOKE {grant} FROM tail@'127.0.0.1'"));
        assert_contains(&shop.tailer.failure(&[]), advice);
        shop.database.sql(&format!("GRANT {grant} TO tail@'127.0.0.1'"));
    }
}

fn a_table_that_the_templates_cannot_serve_is_named(flavor: Flavor) {
    let mut shop = stopped_shop(flavor);
    shop.database.sql(
        "CREATE TABLE homes (place POINT, owner INT UNSIGNED,
             FOREIGN KEY (owner) REFERENCES users (id) ON DELETE CASCADE)",
    );
    shop.database.sql(flavor.pick(
        "SET GLOBAL mysql56_temporal_format = OFF; CREATE TABLE visits (id INT, at DATETIME(3))",
        "CREATE TABLE visits (id JSON)",
    ));
    for (tables, message) in [
        (json!({"shop.users": ["{mail}"]}), r#"column "mail" does not exist; the table has ["id", "email"]"#),
        (json!({"shop.user": ["{id}"]}), "shop.user is not a table"),
        (json!({"shop.homes": ["{place}"]}), "cannot be part of a key"),
        (json!({"shop.visits": ["{id}"]}), flavor.pick("set mysql56_temporal_format=ON", "cannot be part of a key")),
    ] {
        shop.tailer.config["tables"] = tables;
        assert_contains(&shop.tailer.failure(&[]), message);
    }
    shop.tailer.config["tables"] = json!({"shop.homes": ["{owner}"]});
    shop.tailer.start(&[]);
    assert_contains(&shop.tailer.log(), "shop.homes has a foreign key with CASCADE");
}

fn the_password_comes_from_a_file_the_environment_or_the_url_and_is_never_logged(flavor: Flavor) {
    let mut shop = stopped_shop(flavor);
    shop.database.sql("ALTER USER tail@'127.0.0.1' IDENTIFIED BY 'hunter2 @/'");
    let tailer = &mut shop.tailer;
    let logs_in = |tailer: &mut Tailer| {
        tailer.start(&[]);
        tailer.stop();
        assert!(!tailer.log().contains("hunter"));
    };
    tailer.config["source"] = json!(shop.database.url().replace('@', ":hunter2%20%40%2F@"));
    logs_in(tailer);

    tailer.config["source"] = json!(shop.database.url());
    tailer.password_variable = Some("hunter2 @/");
    logs_in(tailer);

    tailer.password_variable = Some("hunter3");
    let log = tailer.failure(&[]);
    assert_contains(&log, "Access denied");
    assert!(!log.contains("hunter"));

    fs::write(tailer.path("password"), "hunter2 @/\r\n").unwrap();
    tailer.config["password_file"] = json!("password");
    logs_in(tailer);
}

fn tls_checks_the_server_and_presents_a_client_certificate(flavor: Flavor) {
    let folder = tempfile::tempdir().unwrap();
    let [(server, server_key), (client, client_key)] = ["db.test", "tailer.test"].map(|name| {
        let made = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
        let path = |extension| format!("{}/{name}.{extension}", folder.path().display());
        fs::write(path("pem"), made.cert.pem()).unwrap();
        fs::write(path("key"), made.signing_key.serialize_pem()).unwrap();
        (path("pem"), path("key"))
    });
    let options = [format!("--ssl-cert={server}"), format!("--ssl-key={server_key}"), format!("--ssl-ca={client}")];
    let mut shop = flavor.shop_with(&options.each_ref().map(String::as_str), USERS, user_keys());
    shop.tailer.stop();
    shop.database.sql("ALTER USER tail@'127.0.0.1' REQUIRE X509");
    assert_contains(&shop.tailer.failure(&[]), r#"whether it requires "tls""#);

    let tls = |ca: &str, name: &str| json!({"ca": ca, "server_name": name, "cert": client, "key": client_key});
    for wrong in [tls(&client, "db.test"), tls(&server, "other.test")] {
        shop.tailer.config["tls"] = wrong;
        let log = shop.tailer.failure(&[]);
        assert_contains(&log, "invalid peer certificate");
        assert_contains(&log, "check the files and the server_name");
    }
    shop.tailer.config["tls"] = tls(&server, "db.test");
    shop.tailer.start(&[]);
    assert_eq!(shop.keys_of("INSERT INTO users VALUES (1, NULL)"), ["user:1"]);
}

fn tls_never_falls_back_to_plain_text(flavor: Flavor) {
    let database = flavor.start_with(&[flavor.pick("--skip-ssl", "--tls-version=")]);
    let mut tailer = Tailer::new(&database, &[&Recorder::start().address], json!({}));
    tailer.config["tls"] = json!({});
    assert_contains(&tailer.failure(&[]), "does not offer TLS");
}
