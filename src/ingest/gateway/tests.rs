use super::sparkplug::{Metric, Payload, Properties, Property};
use super::*;
use crate::estimate::tests::plants::Dice;
use crate::model::{Model, SECOND, Source};
use prost::Message;

fn decoder(keys: &str) -> Decoder {
    let text = format!(
        "name = 'p'\nperiod = '1s'\nvariables.x = {{}}\nsensors.X = {{ measures = 'x', sigma = 1 }}\n[sources.s]\ntopic = '#'\n{keys}"
    );
    Decoder::new(Model::parse(&Source::new("p.toml", &text)).unwrap().gateways.remove(0))
}

/// The entries that are numbers, with their times in seconds after 1,700,000,000.
fn read(decoder: &mut Decoder, topic: &str, payload: &[u8]) -> Result<String, String> {
    let mut out = Decoded::default();
    decoder.decode(topic, payload, 0, &mut out)?;
    let entries = out.entries.into_iter().filter_map(|entry| Some((entry.id, entry.reading.ok()?)));
    let seconds = |time: Option<Nanos>| {
        time.map_or(String::new(), |time| format!(" at {}", (time - 1_700_000_000 * SECOND) as f64 / 1e9))
    };
    Ok(entries
        .map(|(id, (value, time))| format!("{id} = {value}{}", seconds(time)))
        .collect::<Vec<_>>()
        .join("; "))
}

const MESSAGES: [(&str, &str, &str); 14] = [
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
    (0..2).for_each(|seq| {
        assert!(
            decoder
                .decode("spBv1.0/g/DDATA/n/d", &sparkplug(seq, std::slice::from_ref(&data)), 0, &mut out)
                .is_err()
        )
    });
    assert_eq!(out.requests.iter().map(|request| &request.0).collect::<Vec<_>>(), ["spBv1.0/g/NCMD/n"]);

    let bad =
        Properties { keys: vec!["Quality".into()], values: vec![Property { int: Some(0), long: None }] };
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
        .map(|own| (own.0, own.1.as_bytes()))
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
}
