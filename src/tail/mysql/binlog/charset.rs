//! Text in a column's character set as UTF-8, which is what an application's connection gets.

use std::borrow::Cow;

/// `None` for text in a character set that is not supported.
pub fn to_utf8<'a>(bytes: &'a [u8], charset: &str) -> Option<Cow<'a, str>> {
    let encoding = match charset {
        "utf8mb4" | "utf8mb3" | "utf8" | "ascii" => encoding_rs::UTF_8,
        "latin1" => encoding_rs::WINDOWS_1252,
        "latin2" => encoding_rs::ISO_8859_2,
        "latin5" => encoding_rs::WINDOWS_1254,
        "latin7" => encoding_rs::ISO_8859_13,
        "greek" => encoding_rs::ISO_8859_7,
        "hebrew" => encoding_rs::ISO_8859_8,
        "cp1250" => encoding_rs::WINDOWS_1250,
        "cp1251" => encoding_rs::WINDOWS_1251,
        "cp1256" => encoding_rs::WINDOWS_1256,
        "cp1257" => encoding_rs::WINDOWS_1257,
        "cp866" => encoding_rs::IBM866,
        "koi8r" => encoding_rs::KOI8_R,
        "koi8u" => encoding_rs::KOI8_U,
        "macroman" => encoding_rs::MACINTOSH,
        "tis620" => encoding_rs::WINDOWS_874,
        "sjis" | "cp932" => encoding_rs::SHIFT_JIS,
        "ujis" | "eucjpms" => encoding_rs::EUC_JP,
        "euckr" => encoding_rs::EUC_KR,
        "gb2312" | "gbk" | "gb18030" => encoding_rs::GB18030,
        "big5" => encoding_rs::BIG5,
        "ucs2" | "utf16" => encoding_rs::UTF_16BE,
        "utf16le" => encoding_rs::UTF_16LE,
        "utf32" => {
            let units = bytes.as_chunks().0.iter();
            return units.map(|unit| char::from_u32(u32::from_be_bytes(*unit))).collect();
        }
        // The others agree with ASCII, except that swe7 has letters in place of punctuation.
        _ if bytes.is_ascii() && charset != "swe7" => encoding_rs::UTF_8,
        _ => return None,
    };
    encoding.decode_without_bom_handling_and_without_replacement(bytes)
}
