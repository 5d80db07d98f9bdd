//! Gateways, logins and TLS, against a real broker. They need mosquitto, openssl and a Python with
//! pysparkplug, named in `PYTHON`: `cargo test --test gateways -- --ignored`.

#![cfg(feature = "cli")]

mod common;

use common::broker::{Client, Daemon, Mosquitto, Process, free_port, wait_until};
use common::{Folder, run};
use std::process::Command;

fn plant(source: &str) -> String {
    format!(
        "name = 'p'\nperiod = '200ms'\nvariables.q = {{}}\nsources.s = {{ {source} }}\nsensors.A = {{ measures = 'q', sigma = 1, scale = 2 }}\n"
    )
}

#[test]
#[ignore = "needs mosquitto"]
fn a_preset_feeds_the_daemon_past_an_oversized_message_and_probe_explains() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let file = folder.write("p.toml", plant("topic = 'plc/+', format = 'kepware'"));
    let (daemon, client) = (
        Daemon::ready(broker.port, &[&file, "--mqtt-version", "5"]),
        Client::new(broker.port, "reconcild/p/result"),
    );
    let message =
        r#"{"values": [{"id": "Line.A", "v": 4, "q": true, "t": 1700000000000}, {"id": "Other", "v": 1}]}"#;
    client.publish("plc/1", vec![b' '; 17 << 20]);
    client.publish("plc/1", message);
    assert_eq!(client.next().1["values"]["q"]["value"], 8.0);
    assert_eq!(daemon.metric("reconcild_broker_connections_total"), Some(1.0));

    let url = format!("mqtt://127.0.0.1:{}", broker.port);
    let probe = std::thread::spawn(move || run(&["probe", &file, "--broker", &url, "--for", "2s"]));
    wait_until("the probe ends", || {
        for topic in ["plc/1", "elsewhere"] {
            client.publish(topic, message);
        }
        probe.is_finished()
    });
    let text = probe.join().unwrap();
    assert!(
        ["8 at 2023-11-14T22:13:20Z", "plc/1 id \"Other\"", "elsewhere"]
            .iter()
            .all(|part| text.contains(part)),
        "{text}"
    );
}

#[test]
#[ignore = "needs mosquitto and pysparkplug"]
fn a_sparkplug_node_is_held_while_it_lives_and_missing_once_it_dies() {
    let (broker, folder) = (Mosquitto::start(free_port()), Folder::new());
    let _daemon = Daemon::ready(
        broker.port,
        &[&folder.write("p.toml", plant("topic = 'spBv1.0/g/#', format = 'sparkplug'"))],
    );
    let (client, python) =
        (Client::new(broker.port, "reconcild/p/result"), std::env::var("PYTHON").unwrap_or("python3".into()));
    let node =
        Process(Command::new(python).args(["tests/edge_node.py", &broker.port.to_string()]).spawn().unwrap());
    let values = || std::iter::repeat_with(|| client.next().1["values"]["q"]["value"].clone());
    assert!(values().skip_while(|value| *value != -14.0).take(3).all(|value| value == -14.0));
    drop(node);
    assert!(values().any(|value| value.is_null()));
}

#[test]
#[ignore = "needs mosquitto and openssl"]
fn tls_and_logins_work_and_say_what_is_wrong() {
    let folder = Folder::new();
    let script = "for name in ca other; do openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=$name -keyout $name.key -out $name.crt; done
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=own -keyout own.key -out own.crt -CA ca.crt -CAkey ca.key \
            -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1
        mosquitto_passwd -c -b users plant opensesame; echo opensesame > right; echo shazam > wrong
        printf 'user plant\\ntopic read sensors/#\\ntopic write reconcild/#\\n' > acl; chmod -R a+rX .";
    assert!(
        Command::new("sh")
            .args(["-ec", script])
            .current_dir(folder.path(""))
            .output()
            .unwrap()
            .status
            .success()
    );
    let path = |name: &str| folder.path(name).display().to_string();
    let files = [
        ("cafile", "ca.crt"),
        ("certfile", "own.crt"),
        ("keyfile", "own.key"),
        ("password_file", "users"),
        ("acl_file", "acl"),
    ];
    let broker = Mosquitto::with_settings(
        free_port(),
        &(files.map(|(key, name)| format!("{key} {}\n", path(name))).concat() + "require_certificate true"),
    );
    let trials = [
        ("ca", "own", "right", "subscribed"),
        ("ca", "own", "wrong", "refused the login"),
        ("other", "own", "right", "certificate is not trusted"),
        ("ca", "other", "right", "client certificate"),
    ];
    for (version, (authority, identity, password, logged)) in
        ["3.1.1", "5"].into_iter().flat_map(|version| trials.map(|trial| (version, trial)))
    {
        let (identity, authority, password) = (path(identity), path(authority), path(password));
        let flags = format!(
            "config/waterworks.toml --broker mqtts://127.0.0.1:{} --mqtt-version {version} --username plant --password-file {password} \
             --ca-file {authority}.crt --cert-file {identity}.crt --key-file {identity}.key --log debug",
            broker.port
        );
        let daemon = Daemon::start(broker.port, &flags.split(' ').collect::<Vec<_>>());
        wait_until(logged, || daemon.log().contains(logged));
        let shown = daemon.log() + &daemon.get("/metrics").unwrap().1;
        assert!(!shown.contains("opensesame") && !shown.contains("shazam"));
    }
}
