use super::sparkplug::wire::{Metric, Payload, Properties, Property, Template};
use super::*;
use crate::estimate::tests::plants::Dice;
use crate::ingest::{covers, merged};
use crate::model::{Model, SECOND, Source};
use prost::Message;

const FRESH: Arrival = Arrival { now: 1_700_000_020 * SECOND, is_old: false };

fn decoder(keys: &str) -> Decoder {
    let text = format!(
        "name = 'p'\nperiod = '1s'\nvariables.x = {{}}\nsensors.X = {{ measures = 'x', sigma = 1 }}\n[sources.s]\ntopic = '#'\n{keys}"
    );
    Decoder::new(Model::parse(&Source::new("p.toml", &text)).unwrap().gateways.remove(0))
}

/// The entries that are numbers, with their times in seconds after 1,700,000,000.
fn read(decoder: &mut Decoder, topic: &str, payload: &[u8]) -> Result<String, String> {
    let mut out = Decoded::default();
    decoder.decode(topic, payload, FRESH, &mut out)?;
    let entries = out.entries.into_iter().filter_map(|entry| Some((entry.id, entry.reading.ok()?)));
    let seconds = |time: Option<Nanos>| {
        time.map_or(String::new(), |time| format!(" at {}", (time - 1_700_000_000 * SECOND) as f64 / 1e9))
    };
    Ok(entries
        .map(|(id, (value, time))| format!("{id} = {value}{}", seconds(time)))
        .collect::<Vec<_>>()
        .join("; "))
}

const MESSAGES: [(&str, &str, &str); 28] = [
    ("", r#"{"value": 3, "quality": "BAD"}"#, "a/b = NaN"),
    ("", r#"{"value": [3, 4], "quality": 0}"#, "a/b.0 = 3; a/b.1 = 4"),
    ("format = 'kepware'", r#"{"values":[{"id":"F","q":false}]}"#, "F = NaN"),
    ("format = 'azure'", r#"{"F":{"StatusCode":{"Symbol":"BadTimeout"}}}"#, "F = NaN"),
    (
        "format = 'azure'",
        r#"[{"NodeId":"i=5","DisplayName":"F","Value":{"Value":3}}]"#,
        "F = 3; i=5 = 3; Value = 3",
    ),
    ("format = 'azure'", r#"{"Messages":{"Payload":{"F":{"Value":3}}}}"#, "F = 3"),
    (
        "format = 'opcua'",
        r#"{"F":3,"Status":2147483648,"Timestamp":5}"#,
        "F = 3; Status = 2147483648; Timestamp = 5",
    ),
    ("format = 'influx'", "plc f=3,Quality=\"StatusBadTimeout (0x800A0000)\"", "plc.f = NaN"),
    (
        "format = 'umh'",
        r#"{"timestamp_ms":1700000000000,"f":3,"t":{"in":4}}"#,
        "a/b/f = 3 at 0; a/b/t.in = 4 at 0",
    ),
    (
        "format = 'tasmota'",
        r#"{"Time":"2023-11-14T22:13:20","E":{"P":[3,nan],"Time":9,"nan":-inf}}"#,
        "E.P.0 = 3 at 0; E.P.1 = NaN at 0; E.Time = 9 at 0; E.nan = NaN at 0",
    ),
    ("format = 'tasmota'", r#"{"Time":"2023-11-14T17:13:40","A":3}"#, "A = 3"),
    ("format = 'tasmota'", r#"{"Time":"2023-11-14T23:13:40","A":3}"#, "A = 3"),
    ("format = 'shelly'", r#"{"params":{"ts":41.5}}"#, "ts = 41.5"),
    (
        "format = 'senml'",
        r#"[{"n":"q","s":9,"v":3},{"n":"total","s":8,"t":-1}]"#,
        "q = 3; q.sum = 9; total.sum = 8 at 19; total = 8 at 19",
    ),
    ("", r#""3.5""#, "a/b = 3.5"),
    ("", "true", "a/b = 1"),
    (
        "format = 'kepware'",
        r#"{"timestamp":1700000009000,"values":[{"id":"P.L.F","v":3,"q":true,"t":1700000001000},{"id":"P.L.F","v":4,"q":false}]}"#,
        "P.L.F = 3 at 1; P.L.F = NaN at 9",
    ),
    (
        "format = 'telegraf'",
        r#"{"metrics":[{"name":"pump","tags":{"unit":"7"},"fields":{"kw":3},"timestamp":1700000002},{"name":"air","fields":{"c":4}}]}"#,
        "pump.7.kw = 3 at 2; air.c = 4",
    ),
    (
        "format = 'influx'",
        "my\\ pump,unit=7,site=n kw=3.5,note=\"a b,c\",on=t,n=-2i 1700000002000000000\nair c=4",
        "my pump.n.7.kw = 3.5 at 2; my pump.n.7.on = 1 at 2; my pump.n.7.n = -2 at 2; air.c = 4",
    ),
    ("format = 'umh'", r#"{"timestamp_ms":1700000000250,"value":3}"#, "a/b = 3 at 0.25"),
    (
        "format = 'siemens'",
        r#"{"vals":[{"id":"7","val":3,"ts":"2023-11-14T22:13:20.5Z","qc":2},{"id":8,"val":4,"qc":1}]}"#,
        "7 = 3 at 0.5; 8 = NaN",
    ),
    (
        "format = 'azure'",
        r#"{"L":{"SourceTimestamp":"2023-11-14T22:13:20.1234567Z","Value":3},"M":{"Value":4,"StatusCode":{"Code":2147483648}}}"#,
        "L = 3 at 0.1234567; M = NaN",
    ),
    (
        "format = 'opcua'",
        r#"{"Messages":[{"Timestamp":"2023-11-14T22:13:21Z","Payload":{"L":{"Value":3},"M":{"Value":4,"Status":1073741824},"N":5}}]}"#,
        "L = 3 at 1; M = NaN at 1; N = 5 at 1",
    ),
    (
        "format = 'tasmota'\ntime_zone = 'Europe/Paris'",
        r#"{"Time":"2023-11-14T23:13:23","BME":{"Temperature":3}}"#,
        "BME.Temperature = 3 at 3",
    ),
    (
        "format = 'shelly'",
        r#"{"params":{"em:0":{"power":3},"ts":1700000000.5}}"#,
        "em:0.power = 3 at 0.5; ts = 1700000000.5 at 0.5",
    ),
    (
        "format = 'things-stack'",
        r#"{"received_at":"2023-11-14T22:13:24Z","uplink_message":{"f_port":1,"decoded_payload":{"depth":3}}}"#,
        "depth = 3 at 4",
    ),
    (
        "format = 'senml'",
        r#"[{"bn":"well/","bt":1700000010,"bv":100,"n":"q","v":3,"t":-4},{"n":"on","vb":true}]"#,
        "well/q = 103 at 6; well/on = 1 at 10",
    ),
    (
        "items = 'rows.*'\nid = 'tag'\nvalue = 'pv.0'\ntime = 'at'\ntime_unit = 'ms'\nquality = 'ok'\ngood = [0]",
        r#"{"at":1700000001000,"rows":[{"tag":"F","pv":[3,9],"ok":0}]}"#,
        "F = 3 at 1",
    ),
];

#[test]
fn each_gateway_is_read() {
    for (keys, payload, expected) in MESSAGES {
        assert_eq!(read(&mut decoder(keys), "a/b", payload.as_bytes()).as_deref(), Ok(expected), "{keys}");
    }
}

fn sparkplug(seq: u64, metrics: &[Metric]) -> Vec<u8> {
    Payload { timestamp: Some(1_700_000_000_000), metrics: metrics.to_vec(), seq: Some(seq) }.encode_to_vec()
}

#[test]
fn sparkplug_follows_births_aliases_quality_and_deaths() {
    let mut decoder = decoder("format = 'sparkplug'\nrebirth = true");
    let life = |number| Metric { name: Some("bdSeq".into()), long: Some(number), ..Metric::default() };
    let data = Metric { alias: Some(4), int: Some(-7i32 as u32), ..Metric::default() };
    let (mut out, born) =
        (Decoded::default(), Metric { name: Some("F".into()), datatype: Some(3), ..data.clone() });
    for seq in 0..2 {
        assert!(
            decoder
                .decode("spBv1.0/g/DDATA/n/d", &sparkplug(seq, std::slice::from_ref(&data)), FRESH, &mut out)
                .is_err()
        )
    }
    assert_eq!(out.requests.iter().map(|request| &request.0).collect::<Vec<_>>(), ["spBv1.0/g/NCMD/n"]);

    let bad = Properties {
        keys: vec!["Quality".into()],
        values: vec![Property { int: Some(0), ..Property::default() }],
    };
    let mut send = |kind: &str, seq, metric: Metric| {
        read(&mut decoder, &format!("spBv1.0/g/{kind}"), &sparkplug(seq, &[metric]))
    };
    send("NBIRTH/n", 254, life(5)).unwrap();
    send("DBIRTH/n/d", 255, born).unwrap();
    assert_eq!(send("DDATA/n/d", 0, data.clone()).unwrap(), "n/d/F = -7 at 0");
    assert_eq!(
        send("DDATA/n/d", 1, Metric { properties: Some(bad), ..data.clone() }).unwrap(),
        "n/d/F = NaN at 0"
    );
    assert!(send("DDATA/n/d", 3, data).unwrap_err().contains("lost"));
    assert_eq!(send("NDEATH/n", 4, life(4)).unwrap(), "");
    assert!(send("NDEATH/n", 4, life(5)).unwrap().contains("n/d/F = NaN"));
}

#[test]
fn damaged_messages_are_read_or_refused_but_never_panic() {
    let (mut dice, mut refused) = (Dice::new(1), 0);
    let binary = sparkplug(
        u64::MAX,
        &[Metric { name: Some("F".into()), alias: Some(1), double: Some(1.5), ..Metric::default() }],
    );
    for (keys, payload) in MESSAGES
        .map(|(keys, payload, ..)| (keys, payload.as_bytes()))
        .into_iter()
        .chain([("format = 'sparkplug'", &binary[..])])
    {
        let mut decoder = decoder(keys);
        for _ in 0..3000 {
            let damaged = dice.damaged(payload);
            refused += usize::from(
                read(&mut decoder, "spBv1.0/g/NDATA/n", &damaged).is_err()
                    && crate::ingest::parse_payload(&damaged).is_err(),
            );
        }
    }
    assert!(refused > 10_000 && read(&mut decoder(""), "a", "[".repeat(100_000).as_bytes()).is_err());
}

#[test]
fn filters_cover_topics_and_narrower_filters() {
    assert!(covers("a/#", "a") && covers("a/+/c", "a/b/c") && covers("a/#", "a/+"));
    assert!(!covers("a/+", "a/#") && !covers("a/+", "a/b/c") && !covers("a/b", "a/+"));
    assert!(covers("$share/pool/a/+", "a/b") && covers("$edge/#", "$edge/a") && !covers("+/a", "$edge/a"));
}

#[test]
fn merged_filters_match_each_topic_once() {
    let mut dice = Dice::new(2);
    for _ in 0..300 {
        let mut text = |levels: &[&str], last: &[&str]| {
            format!("{}/{}/{}", dice.pick(levels), dice.pick(levels), dice.pick(last))
        };
        let mut filters: Vec<String> =
            (0..4).map(|_| text(&["a", "b", "$c", "+"], &["a", "b", "+", "#"])).collect();
        filters.sort();
        filters.dedup();
        let topic = text(&["a", "b", "$c"], &["a", "b", "a/b"]);
        let count = |filters: &[String]| filters.iter().filter(|filter| covers(filter, &topic)).count();
        assert!((count(&filters).min(1)..=1).contains(&count(&merged(&filters))), "{filters:?} {topic}");
    }
}

#[test]
fn a_bad_quality_ends_the_fields_that_telegraf_leaves_out() {
    let mut decoder = decoder("format = 'telegraf'");
    let mut send =
        |fields: &str| read(&mut decoder, "a", format!(r#"{{"name":"p","fields":{{{fields}}}}}"#).as_bytes());
    assert_eq!(send(r#""f":3,"Quality":"OK (0x0)""#).unwrap(), "p.f = 3");
    assert_eq!(send(r#""Quality":"StatusBadTimeout (0x800A0000)""#).unwrap(), "p.f = NaN");
    assert!(send("").unwrap_err().contains("no reading"));
}

#[test]
fn senml_keeps_units_apart_and_refuses_what_it_cannot_understand() {
    let (mut decoder, mut out) = (decoder("format = 'senml'"), Decoded::default());
    let retained = Arrival { is_old: true, ..FRESH };
    decoder
        .decode("a", br#"[{"bn":"w","bu":"%RH","v":6,"t":-1},{"u":"Cel","v":1}]"#, retained, &mut out)
        .unwrap();
    let units: Vec<_> = out
        .entries
        .iter()
        .map(|entry| (entry.reading.clone().unwrap(), entry.units.as_ref().unwrap().0.as_str()))
        .collect();
    assert_eq!(units, [((6.0, None), "%RH"), ((1.0, None), "Cel")]);
    for (pack, word) in
        [(r#"[{"n":"a","v":1},{"bver":11}]"#, "version"), (r#"[{"n":"a","v":1,"x_":1}]"#, "x_")]
    {
        assert!(read(&mut decoder, "a", pack.as_bytes()).unwrap_err().contains(word));
    }
}

#[test]
fn a_templates_members_are_read_and_die_with_their_node() {
    let mut decoder = decoder("format = 'sparkplug'");
    let pump = |name: Option<&str>, is_definition, flow| {
        let metrics = vec![Metric { name: Some("Flow".into()), double: Some(flow), ..Metric::default() }];
        let template = Some(Template { metrics, is_definition });
        Metric {
            name: name.map(String::from),
            alias: (!is_definition).then_some(1),
            template,
            ..Metric::default()
        }
    };
    let mut send = |kind: &str, seq, metrics: &[Metric]| {
        read(&mut decoder, &format!("spBv1.0/g/{kind}/n"), &sparkplug(seq, metrics)).unwrap()
    };
    assert_eq!(
        send("NBIRTH", 0, &[pump(Some("Type"), true, 0.0), pump(Some("P1"), false, 2.0)]),
        "n/P1/Flow = 2 at 0"
    );
    assert_eq!(send("NDATA", 1, &[pump(None, false, 3.0)]), "n/P1/Flow = 3 at 0");
    assert_eq!(send("NDEATH", 2, &[]), "n/P1/Flow = NaN");
}

#[test]
fn a_large_message_is_passed_on_in_parts_and_one_with_too_many_values_is_refused() {
    let mut decoder = decoder("format = 'kepware'");
    let records =
        |count: usize| format!(r#"{{"values": [{}]}}"#, vec![r#"{"id":"a","v":1}"#; count].join(","));
    let mut taken = 0;
    let mut take = |entry: &Entry| taken += usize::from(entry.id == "a");
    let mut out = Decoded::passing_to(&mut take);
    decoder.decode("t", records(10_000).as_bytes(), FRESH, &mut out).unwrap();
    assert!(out.entries.capacity() <= 2 * GATHERED);
    out.pass_on();
    assert!(
        decoder
            .decode("t", records(MOST_VALUES / 2).as_bytes(), FRESH, &mut out)
            .unwrap_err()
            .contains("smaller batches")
    );
    assert_eq!(taken, 10_000);
}
