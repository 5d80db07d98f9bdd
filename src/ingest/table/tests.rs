use super::{TableOptions, Tables, Wanted};
use crate::estimate::tests::plants::Dice;
use crate::ingest::format_time;
use clap::Parser;
use std::io::{Seek, Write};

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    options: TableOptions,
}

/// The readings, a line each, and the remarks.
fn read_with(flags: &str, bytes: impl AsRef<[u8]>) -> Result<(String, String), String> {
    let options = Flags::parse_from(["test"].into_iter().chain(flags.split_whitespace())).options;
    let names = ["F1", "Température"].map(|name| Wanted { name: name.into(), ..Wanted::default() });
    let (mut file, mut lines) = (tempfile::tempfile().unwrap(), Vec::new());
    file.write_all(bytes.as_ref()).and_then(|()| file.rewind()).unwrap();
    let remarks = Tables::open(vec![("data.csv".into(), file)], &names, &options).and_then(|tables| {
        tables.read(|time, cells| {
            assert!(lines.last().is_none_or(|last: &(_, _, _)| last.0 <= time));
            lines.extend(cells.iter().filter(|cell| !cell.1.is_nan()).map(|cell| (time, cell.0, cell.1)));
            Ok(())
        })
    });
    let remarks =
        remarks.map_err(|error| format!("{error:#}"))?.into_iter().map(|remark| remark.text + "\n").collect();
    lines.sort_by_key(|line| (line.0, line.1));
    Ok((
        lines.iter().map(|(time, name, value)| format!("{} {name} {value}\n", format_time(*time))).collect(),
        remarks,
    ))
}

fn read(bytes: impl AsRef<[u8]>) -> Result<String, String> {
    read_with("", bytes).map(|read| read.0)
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
    for text in spellings {
        assert_eq!(read(text), read(CLEAN), "{text}");
    }
    let wide: Vec<u8> = CLEAN.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in
        [[&[0xff, 0xfe], &wide[..]].concat(), wide, encoding_rs::WINDOWS_1252.encode(CLEAN).0.to_vec()]
    {
        assert_eq!(read(bytes), read(CLEAN));
    }
    assert_eq!(read(include_bytes!("../../../tests/data/readings.xlsx")), read(CLEAN));
    assert_eq!(read(CLEAN).unwrap().lines().count(), 3);
}

/// `@0` and `@1` stand for the clean table's two times, and `@-` for an earlier one.
fn dated(text: &str) -> String {
    text.replace("@0", "2026-01-31 13:00:00")
        .replace("@1", "2026-01-31 13:00:10")
        .replace("@-", "2026-01-31 12:00:00")
}

#[test]
fn each_kind_of_layout_reads_like_the_clean_one() {
    let layouts = [
        "No,Logged,F1,Température\n1,@0,1234.5,-2\n2,@1,0.25,\n",
        "index,when,F1,Température\n0,1769864400,1234.5,-2\n1,1769864410,0.25,\n",
        "Year,DOY,Time,F1,Température\n2026,31,130000,1234.5,-2\n2026,31,130010,0.25,\n",
        "Jahr;Monat;Tag;Stunde;Minute;Sekunde;F1;Température\n2026;1;31;13;0;0;1234,5;-2\n2026;1;31;13;0;10;0,25;\n",
        "Date,Time,F1,Température\n2026-01-31,13:00:00,1234.5,-2\n,13:00:10,0.25,\n",
        "Time,F1,Température\n46053.541666667,1234.5,-2\n46053.541782407,0.25,\n",
        "Local,UTC time,F1,Température\n2026-01-31 14:00:00,@0,1234.5,-2\n2026-01-31 14:00:10,@1,0.25,\n",
        "Time (Asia/Kolkata),F1,Température\n2026-01-31 18:30:00,1234.5,-2\n2026-01-31 18:30:10,0.25,\n",
        "Time zone: Europe/Berlin\nZeit;F1;Température\n31. Januar 2026 14:00:00;1234,5;-2\n31. Januar 2026 14:00:10;0,25;\n",
        "time,F1,Température\nSat Jan 31 08:00:00 EST 2026,1234.5,-2\nSat Jan 31 08:00:10 EST 2026,0.25,\n",
        "date  time  F1  Température\n2026-01-31  13:00:00  1234.5  -2\n2026-01-31  13:00:10  0.25  NaN\n",
        "Température,,,F1,,\nTime,Value,Quality,Time,Value,Quality\n@0,-2,Good,@0,1234.5,Good\n@1,9,Bad,@1,0.25,Good\n",
        "F1,Time,Température,Time\n1234.5,@0,-2,@0\n0.25,@1,,\n",
        "F1 - Time,F1 - Value,X - Time,X - Value,Température - Time,Température - Value\n@0,1234.5,@-,3,@0,-2\n@1,0.25,@0,4,,\n",
        "Messstelle;Erfasst;Betrag;Einheit\nF1;@1;0,25;l/s\nF1;@0;1234,5;l/s\nF1 (SP);@0;5;l/s\nTempérature;@0;-2;°C\n",
        "F1,@0,1234.5\nTempérature,@0,-2\nF1,@1,0.25\n",
        "tagpath,intvalue,floatvalue,t_stamp\nF1,,1234.5,1769864400000\nTempérature,-2,,1769864400000\nF1,,0.25,1769864410000\n",
        "#datatype,string,dateTime,dateTime,double,string\n,result,_start,_time,_value,_field\n,,@-,@0,1234.5,F1\n,,@-,@1,0.25,F1\n\n\
#datatype,string,dateTime,long,string\n,result,_time,_value,_field\n,,@0,-2,Température\n",
        "time,f1,F1,F1 (SP),Température (°C)\n@0,7,1234.5,8,-2\n@1,7,0.25,8,\n",
        "time,F1,Quality,Température,Quality\n@0,1234.5,192,-2,192\n@1,0.25,216,0,0\n",
        "time,F1,Température,F1_Status,Température_Status,Status\n@0,1234.5,-2,OK,OK,Running\n@1,0.25,5,OK,Invalid,Stopped\n",
        "time,F1,Température\n@0,\"1,234.5 l/s\",(2)°C\n@1,0.25 l/s,-11059 No Good Data\n",
        "time,F1,Température,note\n@0,1234.5,-2,a\0b\n@1,0.25,<0.05,\n\0\0\0\0",
        "Kind,time,F1,Température\n,@0,1234.5,-2\n,@1,0.25,\nMaximum,@0,9,9\n,Sum 31.01.2026,9,9\n19.05.2026\n",
        "time,F1,Température\n@0,1234.5,-2\nPage 2 of 2\ntime,F1,Température\n\ntime,Battery,F1\n@1,97,0.25\n",
    ];
    let misread: Vec<_> = layouts
        .map(|text| (text, read(dated(text))))
        .into_iter()
        .filter(|(_, outcome)| *outcome != read(CLEAN))
        .collect();
    assert!(misread.is_empty(), "{misread:#?}");
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    packed.write_all(CLEAN.as_bytes()).unwrap();
    assert_eq!(read(packed.finish().unwrap()), read(CLEAN));
    assert_eq!(read(include_bytes!("../../../tests/data/readings.parquet")), read(CLEAN));
}

#[test]
fn a_kelvin_is_no_thousand() {
    let text = "time,F1\n0,293.5\n1,294.5\n";
    assert_eq!(read_with("--unit F1=K", text).unwrap().0, read(text).unwrap());
}

#[test]
fn what_is_ambiguous_names_the_flag_that_settles_it() {
    let cases = [
        ("time,F1\n01/02/2026 00:00,1\n", "--date-order mdy", "2026-01-02T00:00:00Z 0 1"),
        ("time;F1\n0;1,234\n", "--decimal comma", " 0 1.234"),
        ("time,F1\n0,998\n1,1.012\n", "--thousands F1", " 0 1012"),
        ("time,F1\n0,1.5 kW\n1,990 W\n", "--unit F1=W", " 0 1500"),
        ("time,F1\n46053,1\n", "--time-unit excel", "2026-01-31T"),
        ("record,F1\n1,5\n2,5\n", "--time-column record", "00:00:02Z 0 5"),
        ("start,end,F1\n@-,@0,5\n@0,@1,6\n", "--time-column end", "13:00:10Z 0 6"),
        ("time,tag,low,high\n@0,F1,1.5,2.5\n", "--value-column high", " 0 2.5"),
        ("time,tag,site,value\n@0,F1,east,1\n@0,F1,west,2\n", "--where site=west", "Z 0 2"),
        ("time,tag,value,status\n@0,F1,1,Frozen\n@1,F1,2,Live\n", "--good-quality live", "10Z 0 2"),
        ("time,F1,F1 status\n@0,1,Auto\n", "--quality-column none", " 0 1"),
        ("time,F1\n@0 CST,1\n", "--time-zone Asia/Shanghai", "05:00:00Z"),
        (
            "time,F1\n2026-10-25 02:00,1\n2026-10-25 02:30,2\n2026-10-25 02:00,3\n2026-10-25 02:30,4\n",
            "--time-zone Europe/Berlin",
            "00:30:00Z 0 2\n2026-10-25T01:00:00Z 0 3\n2026-10-25T01:30:00Z 0 4",
        ),
    ];
    for (text, flags, expected) in cases {
        let (error, settled) = (read(dated(text)).expect_err(text), read_with(flags, dated(text)));
        assert!(error.contains(flags.split(' ').next().unwrap()), "{text}: {error}");
        assert!(
            settled.as_ref().is_ok_and(|(readings, _)| readings.contains(expected)),
            "{text}: {settled:?}"
        );
    }
    for text in ["time,f1,F1 (l/s)\n@0,1,2\n", "time,tag,value\n@0,f1,1\n@1,F 1,2\n"] {
        assert!(read(dated(text)).unwrap_err().contains("could both be `F1`"));
    }
    assert!(
        read_with("--time-zone Europe/Berlin", "time,F1\n2026-03-29 02:30,1\n")
            .unwrap_err()
            .contains("does not exist")
    );
}

#[test]
fn every_sheet_with_readings_is_read_unless_two_compete() {
    let workbook = include_bytes!("../../../tests/data/sheets.xlsx");
    assert!(read(workbook).unwrap_err().contains("choose with --sheet"));
    let (readings, remarks) = read_with("--sheet Cover --sheet Flows --sheet Température", workbook).unwrap();
    assert!(Ok(readings) == read(CLEAN) && remarks.contains("sheets skipped: `Raw`, `Cover`"), "{remarks}");
}

#[test]
fn the_user_is_told_what_was_understood() {
    let remarks =
        read_with("", dated("Date (UTC+1),f1 (l/s),Battery\n@0,Bad,9\n@1,2,9\nTotal,2,18\n")).unwrap().1;
    let parts = [
        "2 rows from 2026-01-31T12:00:00Z",
        "`Date (UTC+1)`, in UTC+01",
        "not used: `Battery`",
        "`f1 (l/s)` for `F1`",
        "1 cell with words",
        "1 row with numbers but no time",
        "no column is named `Température`",
    ];
    assert!(parts.iter().all(|part| remarks.contains(part)), "{remarks}");
}

#[test]
fn more_rows_than_one_run_holds_are_sorted() {
    let rows = |order: &dyn Fn(u64) -> u64| {
        (0..150_001).map(|k| format!("{0},{0}.5\n", order(k) + 100_000)).collect::<String>()
    };
    assert!(
        read(format!("time,F1\n{}", rows(&|k| k * 7919 % 150_001))).unwrap()
            == read(format!("time,F1\n{}", rows(&|k| k))).unwrap()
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
    assert!(read_with("", "time,F1,Temperature\n0,1,2").unwrap().1.contains("is it `Temperature`?"));
}

#[test]
fn damaged_tables_are_read_or_refused_but_never_panic() {
    let (mut dice, mut outcomes) = (Dice::new(1), [0, 0]);
    for _ in 0..3000 {
        let seed = dice.pick(&[
            CLEAN,
            "tag,Year,DOY,hour,value,q\nF1,2026,31,4,1.5 kW,192\nF1,2026,32,5,<2,0\n",
            "F1,,Time (CET),x\n46053.5,1,1/2/26 1:00 CEST,2\nF1;t\n1;2\n",
            "Date;Time;F1\n31-Jan-26;1:00:10,5 PM +01;1.234,5\n20260131;24:00;\"1\"\n",
        ]);
        outcomes[usize::from(read(dice.damaged(seed.as_bytes())).is_ok())] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 100), "{outcomes:?}");
}
