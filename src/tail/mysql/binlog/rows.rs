//! Events that carry rows, cut into cells without decoding or copying any value.

use std::borrow::Cow;

use mysql_common::io::ParseBuf;

use super::layout::{Format, Layout};
use super::{decompress, little_endian};

/// What an event's type code says about its body.
#[derive(Clone, Copy)]
pub struct RowsForm {
    is_update: bool,
    has_extra_header: bool,
    is_compressed: bool,
    /// MySQL's `binlog_row_value_options=PARTIAL_JSON`.
    has_value_options: bool,
}

pub struct Rows<'a> {
    pub table_id: u64,
    pub ends_statement: bool,
    /// A bit for each column that a row's first image holds.
    first_columns: &'a [u8],
    /// The same for the image after an update.
    second_columns: Option<&'a [u8]>,
    form: RowsForm,
    data: &'a [u8],
}

#[derive(Clone, Copy, PartialEq)]
pub enum Cell<'a> {
    /// Left out of the row image.
    Absent,
    Null,
    Value(&'a [u8]),
}

impl RowsForm {
    pub fn of(code: u8) -> Option<Self> {
        const PARTIAL_UPDATE: u8 = 39;
        // Each run of three codes is insert, update, delete.
        let (update, has_extra_header, is_compressed) = match code {
            23..=25 => (24, false, false),
            30..=32 => (31, true, false),
            PARTIAL_UPDATE => (PARTIAL_UPDATE, true, false),
            166..=168 => (167, false, true),
            169..=171 => (170, true, true),
            _ => return None,
        };
        Some(Self {
            is_update: code == update,
            has_extra_header,
            is_compressed,
            has_value_options: code == PARTIAL_UPDATE,
        })
    }
}

impl<'a> Rows<'a> {
    pub(super) fn parse(form: RowsForm, body: &'a [u8]) -> Option<Self> {
        const STATEMENT_END: u16 = 1;
        let mut body = ParseBuf(body);
        let table_id = little_endian(body.checked_eat(6)?);
        let flags = body.checked_eat_u16_le()?;
        if form.has_extra_header {
            let length_with_itself = body.checked_eat_u16_le()?;
            body.checked_eat(length_with_itself.checked_sub(2)?.into())?;
        }
        let bitmap_bytes = usize::try_from(body.checked_eat_lenenc_int()?.div_ceil(8)).ok()?;
        Some(Self {
            table_id,
            ends_statement: flags & STATEMENT_END != 0,
            first_columns: body.checked_eat(bitmap_bytes)?,
            second_columns: if form.is_update { Some(body.checked_eat(bitmap_bytes)?) } else { None },
            form,
            data: body.0,
        })
    }

    pub fn is_update(&self) -> bool {
        self.second_columns.is_some()
    }

    /// The rows, for [`Self::read_row`].
    pub fn data(&self) -> Option<Cow<'a, [u8]>> {
        decompress(self.data, self.form.is_compressed)
    }

    /// Takes one row off `data`, giving a cell for each column. Only an update fills `second`.
    pub fn read_row<'d>(
        &self,
        layout: &Layout,
        data: &mut &'d [u8],
        first: &mut Vec<Cell<'d>>,
        second: &mut Vec<Cell<'d>>,
    ) -> Option<()> {
        let length = data.len();
        read_image(layout, self.first_columns, data, first)?;
        if let Some(columns) = self.second_columns {
            if self.form.has_value_options {
                skip_value_options(layout, data)?;
            }
            read_image(layout, columns, data, second)?;
            // A minimal image leaves out the columns that the update did not set.
            for (after, before) in second.iter_mut().zip(first) {
                if *after == Cell::Absent {
                    *after = *before;
                }
            }
        }
        (data.len() < length).then_some(())
    }
}

/// They say which JSON columns hold edits in place of a value. Edits have a length before them as a
/// value does, and JSON is never part of a key.
fn skip_value_options(layout: &Layout, data: &mut &[u8]) -> Option<()> {
    const PARTIAL_JSON: u8 = 1;
    match *data.split_off_first()? {
        0 => Some(()),
        PARTIAL_JSON => {
            let columns = layout.formats.iter().filter(|format| matches!(format, Format::Json { .. })).count();
            data.split_off(..columns.div_ceil(8)).map(drop)
        }
        _ => None,
    }
}

fn read_image<'d>(layout: &Layout, columns: &[u8], data: &mut &'d [u8], cells: &mut Vec<Cell<'d>>) -> Option<()> {
    let present = (0..layout.formats.len()).filter(|&index| bit(columns, index)).count();
    let nulls = data.split_off(..present.div_ceil(8))?;
    let mut nulls = (0..).map(|index| bit(nulls, index));
    cells.clear();
    for (index, format) in layout.formats.iter().enumerate() {
        cells.push(if !bit(columns, index) {
            Cell::Absent
        } else if nulls.next()? {
            Cell::Null
        } else {
            Cell::Value(format.take(data)?)
        });
    }
    Some(())
}

fn bit(bitmap: &[u8], index: usize) -> bool {
    bitmap.get(index / 8).is_some_and(|byte| byte >> (index % 8) & 1 == 1)
}
