//! The journal's files. An input is three bytes that pick a place and a change, and then lines, which
//! serve as a file, as the bodies of records, as keys, and as the lines of an mcrouter spool.

use std::io::BufReader;

use crate::journal::formats::{
    Ending, Entry, entry_len, parse_spool_line, parse_state, read, write_entry, write_header, write_line,
};
use crate::protocol::Key;

type Records = Vec<(Entry, Vec<u8>)>;

pub fn journal(data: &[u8]) {
    let [high, low, change, data @ ..] = data else { return };
    let lines = || data.split(|&byte| byte == b'\n');
    check_any_file(data);

    // No fuzzer guesses a checksum, so it is given them.
    let mut file = Vec::new();
    for line in lines() {
        let start = file.len();
        write_line(&mut file, format_args!("{}", String::from_utf8_lossy(line)));
        parse_state(&file[start..]).ok();
        if let Ok((server, key)) = parse_spool_line(line) {
            assert!(key.is_spellable() && key.fits(false));
            assert_eq!(server.to_string().parse(), Ok(server), "the server would be owed under another name");
        }
    }
    check_any_file(&file);

    let record = |key: &[u8]| (if key.len().is_multiple_of(2) { Entry::Owed } else { Entry::Paid }, key.to_vec());
    let records: Records =
        data.split(|&byte| byte == b',').flat_map(|key| key.chunks(Key::MAX_LEN)).map(record).collect();
    check_written(&records, u16::from_be_bytes([*high, *low]).into(), *change);
}

fn records_of(file: &[u8], buffer: usize) -> (Records, Ending) {
    let mut records = Vec::new();
    let ending = read(BufReader::with_capacity(buffer, file), |entry, key| records.push((entry, key.to_vec())));
    (records, ending.expect("memory can be read"))
}

/// Cutting a file where it stops being sound loses no record, and leaves a sound file.
fn check_any_file(file: &[u8]) {
    let (records, ending) = records_of(file, 4096);
    if let Ending::Sound { len } | Ending::Damaged { offset: len } = ending {
        assert_eq!(records_of(&file[..len as usize], 7), (records, Ending::Sound { len }));
    }
}

fn check_written(records: &Records, place: usize, change: u8) {
    let mut file = Vec::new();
    write_header(&mut file);
    let mut ends = vec![file.len() as u64];
    for (entry, key) in records {
        let start = file.len() as u64;
        write_entry(&mut file, *entry, key);
        assert_eq!(file.len() as u64, start + entry_len(key));
        ends.push(file.len() as u64);
    }
    assert_eq!(records_of(&file, 4096), (records.clone(), Ending::Sound { len: file.len() as u64 }));

    // A torn write keeps every record before it, and is not taken for damage.
    let place = place % file.len();
    let whole = &ends[..ends.partition_point(|&end| end <= place as u64)];
    let before = records[..whole.len().saturating_sub(1)].to_vec();
    let len = whole.last().copied().unwrap_or(0);
    assert_eq!(records_of(&file[..place], 4096), (before.clone(), Ending::Sound { len }));

    // A changed byte is noticed or harmless. A zero at the very end is what a torn write leaves.
    file[place] = change;
    match records_of(&file, 4096) {
        (read, Ending::Damaged { offset }) => assert_eq!((read, offset), (before, len)),
        (read, _) if change == 0 && place + 1 == file.len() => assert_eq!(read, before),
        (read, _) => assert_eq!(&read, records, "records were lost without a word"),
    }
}
