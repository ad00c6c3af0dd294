use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use tempfile::TempDir;

use super::*;

const SERVER: &str = "127.0.0.1:11211";
const SETTINGS: Settings = Settings { max_bytes: 1 << 30, overflow: Overflow::Refuse, keep: Duration::from_secs(3600) };

fn owed(dir: &TempDir) -> Vec<Vec<u8>> {
    let statements = offline::statements(dir.path()).unwrap();
    let mut keys: Vec<Vec<u8>> = statements.iter().flat_map(|each| each.keys().map(Vec::from)).collect();
    keys.sort();
    keys
}

fn records(dir: &TempDir) -> PathBuf {
    dir.path().join(format!("{SERVER}.journal"))
}

async fn journal_owing(keys: &[&[u8]]) -> TempDir {
    let dir = TempDir::new().unwrap();
    let journal = Journal::open(dir.path(), SETTINGS).unwrap();
    for key in keys {
        journal.account(SERVER).owe(key).await.unwrap();
    }
    journal.close().await;
    dir
}

#[tokio::test]
async fn each_key_is_owed_once_whatever_its_bytes() {
    let dir = journal_owing(&[b"a", b"b \n%\xff", b"a"]).await;
    assert_eq!(owed(&dir), [&b"a"[..], b"b \n%\xff"]);
    let journal = Journal::open(dir.path(), SETTINGS).unwrap();
    assert_eq!(journal.account(SERVER).owed(), 2);
    assert_eq!(
        journal.bytes() + "00000000 memrouter-journal 1\n".len() as u64,
        fs::metadata(records(&dir)).unwrap().len()
    );
    assert!(!journal.crashed);
}

#[tokio::test]
async fn a_file_cut_at_any_byte_keeps_its_whole_records() {
    let dir = journal_owing(&[b"a", b"b"]).await;
    let whole = fs::read(records(&dir)).unwrap();
    for len in 0..whole.len() {
        for padding in [0, 100] {
            fs::write(records(&dir), [&whole[..len], &vec![0; padding]].concat()).unwrap();
            let journal = Journal::open(dir.path(), SETTINGS).unwrap();
            journal.account(SERVER).owe(b"c").await.unwrap();
            journal.close().await;
            let expected: &[&[u8]] = if len >= whole.len() - 13 { &[b"a", b"c"] } else { &[b"c"] };
            assert_eq!(owed(&dir), expected, "cut at {len}");
        }
    }
}

#[tokio::test]
async fn a_change_to_any_byte_is_seen_as_damage() {
    let dir = journal_owing(&[b"a", b"b"]).await;
    let whole = fs::read(records(&dir)).unwrap();
    for at in 0..whole.len() {
        let mut changed = whole.clone();
        changed[at] ^= 0x41;
        fs::write(records(&dir), changed).unwrap();
        assert!(offline::statements(dir.path()).unwrap()[0].damaged_at.is_some(), "byte {at}");
    }
}

#[tokio::test]
async fn a_key_owed_again_during_its_replay_stays_owed() {
    let journal = Journal::in_memory(SETTINGS).unwrap();
    let account = journal.account(SERVER);
    account.owe(b"a").await.unwrap();
    account.owe(b"b").await.unwrap();
    let batch = account.settle(Due::Nothing).await;
    account.owe(b"a").await.unwrap();
    let batch = account.settle(batch).await;
    assert!(matches!(&batch, Due::Deletes { keys, .. } if keys[..] == [b"a"[..].into()]));
    assert_eq!(account.settle(batch).await, Due::Nothing);
    assert!(account.is_clear());
}

#[tokio::test]
async fn a_replay_resumes_where_it_stopped_and_the_file_shrinks() {
    let dir = TempDir::new().unwrap();
    let journal = Journal::open(dir.path(), SETTINGS).unwrap();
    let account = journal.account(SERVER);
    let debts = (0..40_000).map(|number| account.owe(format!("{number:0100}").as_bytes()));
    futures::future::try_join_all(debts.collect::<Vec<_>>()).await.unwrap();
    let full = fs::metadata(records(&dir)).unwrap().len();
    let mut due = Due::Nothing;
    while account.owed() > 10_000 {
        due = account.settle(due).await;
    }
    journal.close().await;
    assert_eq!(owed(&dir).len() as u64, account.owed());
    assert!(fs::metadata(records(&dir)).unwrap().len() < full);
}

#[tokio::test]
async fn a_hold_is_owed_only_if_it_is_never_released() {
    let dir = TempDir::new().unwrap();
    let journal = Journal::open(dir.path(), SETTINGS).unwrap();
    let account = journal.account(SERVER);
    drop(account.hold(b"released"));
    let (_kept, written) = account.hold(b"kept");
    written.await.unwrap();
    assert!(account.is_clear());
    assert_eq!(owed(&dir), [b"kept"]);
}

#[test]
fn records_that_a_failing_disk_never_took_are_not_kept_and_the_file_is_mended_later() {
    let dir = TempDir::new().unwrap();
    let (mut log, key) = (log::Log::new(&dir.path().join("absent"), SERVER), [b'k'; 250]);
    for _ in 0..10_000 {
        log.push(format::Entry::Owed, &key);
        log.write().ok();
    }
    assert_eq!((log.len(), log.doubtful), (0, true));

    let mut book = book::Book::new(Some(dir.path()), SERVER);
    fs::remove_dir(dir.path()).unwrap();
    (0..5000).for_each(|number| book.owe(format!("{number:0250}").as_bytes().into()));
    book.commit().unwrap_err();
    book.owe(b"late"[..].into());
    fs::create_dir(dir.path()).unwrap();
    book.commit().unwrap();
    assert_eq!(book::Book::read(dir.path(), SERVER).unwrap().0.keys().len(), 5001);
}

#[tokio::test]
async fn a_journal_that_has_stopped_taking_orders_refuses_more() {
    let (orders, unread) = crossbeam_channel::unbounded();
    let account = Account::new(SERVER, orders);
    (0..account::MAX_ORDERS).for_each(|_| drop(account.owe(b"k")));
    let refused = Err(Refusal::Disk(io::ErrorKind::ResourceBusy));
    assert_eq!((account.owe(b"k").await, account.hold(b"k").1.await), (refused.clone(), refused));
    drop(account.owe_held(b"k"));
    assert_eq!(unread.len(), account::MAX_ORDERS + 1, "only the held key is taken");
}

#[tokio::test]
async fn a_delete_taken_during_a_flush_calls_for_another() {
    let journal = Journal::in_memory(Settings { max_bytes: 0, overflow: Overflow::Flush, ..SETTINGS }).unwrap();
    let account = journal.account(SERVER);
    account.owe(b"a").await.unwrap();
    let flush = account.settle(Due::Nothing).await;
    account.owe(b"b").await.unwrap();
    let flush = account.settle(flush).await;
    assert!(matches!(flush, Due::Flush { .. }));
    assert_eq!(account.settle(flush).await, Due::Nothing);
}

#[test]
fn a_newer_format_is_refused_and_left_alone() {
    let dir = TempDir::new().unwrap();
    let mut header = Vec::new();
    format::write_line(&mut header, format_args!("memrouter-journal 2"));
    fs::write(records(&dir), &header).unwrap();
    assert!(matches!(Journal::open(dir.path(), SETTINGS), Err(OpenError::Newer(_, 2))));
    assert_eq!(fs::read(records(&dir)).unwrap(), header);
}
