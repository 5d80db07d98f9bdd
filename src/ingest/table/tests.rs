use super::dates::DateOrder;
use super::{TableOptions, Tables};
use crate::estimate::tests::plants::Dice;
use crate::ingest::format_time;
use std::io::{Seek, Write};

fn read_with(options: &TableOptions, bytes: impl AsRef<[u8]>) -> Result<(String, Vec<String>), String> {
    let (mut file, names) = (tempfile::tempfile().unwrap(), ["F1".to_string(), "Température".to_string()]);
    file.write_all(bytes.as_ref()).and_then(|()| file.rewind()).unwrap();
    let mut text = String::new();
    let warnings = Tables::open(vec![("data.csv".into(), file)], &names, options).and_then(|tables| {
        tables.read(|time, cells| {
            let cells = cells.iter().filter(|cell| !cell.1.is_nan());
            text.extend(cells.map(|(name, value)| format!("{} {name} {value}\n", format_time(time))));
            Ok(())
        })
    });
    Ok((text, warnings.map_err(|error| format!("{error:#}"))?))
}

fn read(bytes: impl AsRef<[u8]>) -> Result<String, String> {
    read_with(&TableOptions::default(), bytes).map(|read| read.0)
}

const CLEAN: &str = "time,F1,Température\n2026-01-31T13:00:00Z,1234.5,-2\n2026-01-31T13:00:10Z,0.25,\n";

#[test]
fn tables_as_people_save_them_read_like_the_clean_one() {
    let spellings = [
        "\u{feff}Export\r\n\r\n f1 (m3/h); note; TEMPÉRATURE; Zeit\r\nm3/h;;°C;\r\n1.234,5;\"a;\nb\";−2;31.01.2026 13:00\r\n;;;\r\n0,25;;Bad;31.01.2026 13:00:10\r\n",
        "Date\tTime\tF1\tTempérature\r1/31/2026\t1:00:10 PM\t.25\t#N/A\r1/31/2026\t1:00:00 PM\t1,234.5\t-2\r",
        "ts,F1,Température\n1769864400000,1234.5,-2\n1769864410000,0.25,I/O Timeout",
        "Timestamp,F1,Température,\n31-Jan-26 14:00:00 +01:00,1234.5,-2,\n\"Sat, January 31, 2026 13:00:10 UTC\",0.25,,\n",
        "Date,F1,Température\n46053.54166666667,1234.5,-2\n46053.54178240741,0.25,\n",
        "Tag,Time,Value,Quality\nF1,20260131T130000,1234.5,Good\nF1,20260131T130010,0.25,192\nX,20260131T130000,1,Good\n\
         Température,20260131T130000,-2,Good\nTempérature,20260131T130010,7,Bad\n",
    ];
    spellings.into_iter().for_each(|text| assert_eq!(read(text), read(CLEAN), "{text}"));
    let wide: Vec<u8> = CLEAN.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in
        [[&[0xff, 0xfe], &wide[..]].concat(), wide, encoding_rs::WINDOWS_1252.encode(CLEAN).0.to_vec()]
    {
        assert_eq!(read(bytes), read(CLEAN));
    }
    assert_eq!(read(include_bytes!("../../../tests/data/readings.xlsx")), read(CLEAN));
    assert_eq!(read(CLEAN).unwrap().lines().count(), 3);
}

#[test]
fn what_is_ambiguous_names_the_flag_that_settles_it() {
    let dates = "time,F1\n01/02/2026 00:00,1\n";
    assert!(read(dates).unwrap_err().contains("--date-order"));
    let month_first = TableOptions { date_order: Some(DateOrder::Mdy), ..TableOptions::default() };
    assert_eq!(read_with(&month_first, dates).unwrap().0, "2026-01-02T00:00:00Z 0 1\n");
    assert!(read("time;F1\n0;1,234\n").unwrap_err().contains("--decimal"));

    let autumn = "time,F1\n2026-10-25 02:00,1\n2026-10-25 02:30,2\n2026-10-25 02:00,3\n2026-10-25 02:30,4\n";
    assert!(read(autumn).unwrap_err().contains("line 4: the hour repeats"));
    let berlin =
        TableOptions { time_zone: jiff::tz::TimeZone::get("Europe/Berlin").ok(), ..TableOptions::default() };
    assert!(
        read_with(&berlin, autumn)
            .unwrap()
            .0
            .ends_with("00:30:00Z 0 2\n2026-10-25T01:00:00Z 0 3\n2026-10-25T01:30:00Z 0 4\n")
    );
}

#[test]
fn errors_name_the_line_and_the_cause() {
    let error = |row: &str| read(format!("{CLEAN}{row}")).unwrap_err();
    assert!(
        error("2026-01-31T14:00Z,1x2,3")
            .starts_with("data.csv: line 4: column `F1`: \"1x2\" is not a number")
    );
    assert!(error("2026-01-31T14:00Z,1,5,2").starts_with("data.csv: line 4: the row has 4 cells"));
    assert!(error("2026-02-31T14:00Z,1,5").starts_with("data.csv: line 4: column `time`"));
    assert!(
        read_with(&TableOptions::default(), "time,F1,Temperature\n0,1,2").unwrap().1[0]
            .contains("is it `Temperature`?")
    );
}

#[test]
fn damaged_tables_are_read_or_refused_but_never_panic() {
    let (mut dice, mut outcomes) = (Dice::new(1), [0, 0]);
    for _ in 0..3000 {
        let seed =
            dice.pick(&[CLEAN, "Date;Time;F1\n31-Jan-26;1:00:10,5 PM +01;1.234,5\n20260131;24:00;\"1\"\n"]);
        outcomes[usize::from(read(dice.damaged(seed.as_bytes())).is_ok())] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 100), "{outcomes:?}");
}
