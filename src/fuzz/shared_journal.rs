//! What a memcached of the shared pool answers. The input is the replies to a poll, and to a fetch of two batches.

use bytes::BytesMut;
use tokio::time::Instant;

use super::reads;
use crate::backend::Debts;
use crate::fleet::formats::{Answer, Batch, Command, Head, INDEX, Index, List, ListId, Reader};
use crate::protocol::server::Unread;

const ID: ListId = ListId(1);

pub fn shared_journal(data: &[u8]) {
    let [choice, replies @ ..] = data else { return };
    let mut commands = vec![Command::Get(INDEX.into())];
    commands.extend(Head::questions(ID));
    commands.extend([1, 2].map(|number| Command::Get(ID.batch(number))));
    commands.push(Command::Increase("counter".into(), 1));
    let answers = read(&commands, [replies].into_iter());
    assert_eq!(answers, read(&commands, reads(replies, *choice)));
    let Some(answers) = answers else { return };
    assert_eq!(answers.len(), commands.len());

    if let Some((index, _)) = answers[0].item(|bytes| Index::parse(bytes)) {
        assert_eq!(Index::parse(&index.to_bytes()), Some(index));
    }
    let (head, now) = (Head::of(&answers[1..=Head::PARTS]), Instant::now());
    let batch = |(number, answer): (u64, &Answer)| Some((number, answer.item(|bytes| Batch::parse(bytes.clone()))?.0));
    let batches: Vec<_> = (1..=2).zip(&answers[1 + Head::PARTS..]).filter_map(batch).collect();
    let mut list = List::new(ID, "server".into(), false, now, now);
    assert!(list.unread(&head).len() <= 256);
    let found: u64 = batches.iter().map(|(_, batch)| batch.weight()).sum();
    list.update(head, batches, None, now);
    let mut debts = Debts::default();
    list.add_to(&mut debts);
    // What is missing never passes for delivered.
    let is_whole = match head {
        Head::Open(counts) => found >= counts.undelivered_bytes(),
        head => head == Head::Closed,
    };
    assert!(is_whole || debts.exclude_all);
}

fn read<'a>(commands: &[Command], reads: impl Iterator<Item = &'a [u8]>) -> Option<Vec<Answer>> {
    let (mut reader, mut input) = (Reader::new(commands), BytesMut::new());
    for bytes in reads {
        input.extend_from_slice(bytes);
        match reader.read(&mut input) {
            Err(Unread::Short(wanted)) => assert!(wanted > input.len() && wanted < 2 << 20),
            outcome => return outcome.ok(),
        }
    }
    None
}
