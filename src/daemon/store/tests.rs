use super::*;
use crate::daemon::Settings;
use crate::daemon::hosted::{Hosted, Outputs};
use crate::daemon::metrics::Metrics;
use crate::engine::load;
use crate::model::SECOND;
use serde_json::Value;

/// A copy of a state directory that a release wrote, and its plants. tests/data/make_state.py says how.
fn fixture(name: &str) -> (tempfile::TempDir, Vec<Arc<Layout>>) {
    let data = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data");
    (
        copy_of(&data.join(name)),
        ["pipe", "tank"].map(|plant| load(&data.join(format!("plants/{plant}.toml"))).unwrap()).into(),
    )
}

fn copy_of(state: &Path) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for file in state.read_dir().unwrap().map(Result::unwrap) {
        fs::write(folder.path().join(file.file_name()), fs::read(file.path()).unwrap()).unwrap();
    }
    folder
}

const FIXTURES: [&str; 4] = ["format-1-stopped", "format-1-killed", "format-2-stopped", "format-2-killed"];

/// The plants as a daemon runs them, with no broker.
struct Site {
    plants: Vec<Hosted>,
    out: Outputs,
}

impl Site {
    fn new(plants: &[Arc<Layout>], loaded: &Loaded) -> Self {
        let metrics = Arc::new(Metrics::new(0).unwrap());
        let hosted = plants.iter().zip(metrics.show(plants)).map(|(plant, view)| {
            Hosted::new(plant, view, loaded.states.get(&plant.model.name), &Settings::default(), &metrics)
        });
        let mut site = Self { plants: hosted.collect(), out: Outputs::new(metrics, Arc::default()) };
        site.take(loaded.entries.clone());
        site
    }

    fn take(&mut self, entries: impl IntoIterator<Item = Entry>) -> Vec<Value> {
        for mut entry in entries {
            let addressee = entry.plant().map(|plant| *plant as usize);
            for (_, plant) in self
                .plants
                .iter_mut()
                .enumerate()
                .filter(|(k, _)| addressee.is_none_or(|addressee| addressee == *k))
            {
                plant.take(&entry, &mut self.out, &mut |_| {});
            }
        }
        let messages = self
            .out
            .messages
            .drain(..)
            .filter(|message| message.topic.ends_with("/result") || message.topic.ends_with("/alarms"));
        messages.map(|message| serde_json::from_slice(&message.payload).unwrap()).collect()
    }

    /// The ticks that follow the fixture's, with the pipe's second meter reading high by `bias`.
    fn run(&mut self, ticks: std::ops::Range<i64>, bias: f64) -> Vec<Value> {
        let entries = ticks.flat_map(|tick| {
            let wobble = move |k: i64| ((tick * 7 + k * 3) % 11 - 5) as f64 / 4.0;
            let pipe = [0.0, bias, 0.0, 0.0]
                .into_iter()
                .zip(0..)
                .map(move |(bias, k)| (0, k, 50.0 + bias + wobble(k)));
            let tank = [
                (1, 0, 3.0 + wobble(0) / 100.0),
                (1, 1, 20.0 + wobble(1)),
                (1, 2, 1000.0 + tick as f64 / 360.0 * 20.0),
            ];
            let time = tick * 10 * SECOND;
            pipe.chain(tank).map(move |(plant, sensor, value)| Entry::Reading {
                plant,
                sensor: sensor as u32,
                value,
                time: Some(time),
                arrived: time,
            })
        });
        self.take(entries.chain([Entry::Clock(0)]).collect::<Vec<_>>())
    }

    fn states(&self) -> States {
        self.plants.iter().map(Hosted::state).collect()
    }

    fn assert_has_the_fixtures_records(&self) {
        let states = self.states();
        let ([alarm], pipe) = (&states["pipe"].records.alarms[..], &states["pipe"].records) else { panic!() };
        assert_eq!(alarm.id, "pipe/bias/B/1970-01-01T00:00:10Z");
        assert!(alarm.is_acknowledged && alarm.shelved_until == Some((400 + 86_400) * SECOND), "{alarm:?}");
        assert!(pipe.sensors["D"].is_out_of_service && !pipe.sensors["C"].is_out_of_service);
    }
}

fn open(folder: &tempfile::TempDir, plants: &[Arc<Layout>]) -> Loaded {
    Store::open(folder.path()).unwrap().load(plants).unwrap()
}

fn copies(folder: &tempfile::TempDir, label: &str) -> Vec<Vec<u8>> {
    let files = folder.path().read_dir().unwrap().map(|file| file.unwrap().path());
    files
        .filter(|path| path.extension().is_some_and(|end| end.to_str().unwrap().starts_with(label)))
        .map(|path| fs::read(path).unwrap())
        .collect()
}

/// A format 2 snapshot of the fixture.
fn upgraded() -> (Vec<u8>, Vec<Arc<Layout>>) {
    let (folder, plants) = fixture(FIXTURES[0]);
    (snapshot::write(9, &Site::new(&plants, &open(&folder, &plants)).states()).unwrap(), plants)
}

#[test]
fn released_state_keeps_its_records_and_the_estimators_go_on() {
    let expected: Value =
        serde_json::from_str(include_str!("../../../tests/data/next-tank-result.json")).unwrap();
    for name in FIXTURES {
        let (folder, plants) = fixture(name);
        let loaded = open(&folder, &plants);
        let mut site = Site::new(&plants, &loaded);
        site.assert_has_the_fixtures_records();
        let messages = site.run(41..43, 12.0);
        let result = messages
            .iter()
            .find(|message| message["plant"] == "tank" && message["time"] == expected["time"])
            .unwrap();
        for path in [
            "/values/level/value",
            "/values/level/sigma",
            "/values/draw/value",
            "/sensors/Q/reading",
            "/window/values/level/value",
        ] {
            let [ours, theirs] =
                [result, &expected].map(|result| result.pointer(path).unwrap().as_f64().unwrap());
            assert!((ours - theirs).abs() < 1e-9, "{name}: {path} is {ours}, not {theirs}");
        }
        assert_eq!(loaded.kept, 0);

        site.run(43..100, 12.0);
        site.assert_has_the_fixtures_records();
        let alarms: Vec<Value> =
            site.run(100..160, 0.0).into_iter().filter(|message| message["type"] == "alarm").collect();
        assert!(alarms.len() == 1 && alarms[0]["state"] == "cleared", "{alarms:?}");
    }
}

#[test]
#[ignore = "needs ../shared"]
fn the_alarms_that_each_release_stored_carry_on() {
    let releases = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/released");
    for release in releases.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let files = |folder: &str| {
            release.join(folder).read_dir().into_iter().flatten().map(|file| file.unwrap().path())
        };
        for file in files("plants-more") {
            load(&file).unwrap();
        }
        let plants: Vec<_> = files("plants").map(|file| load(&file).unwrap()).collect();
        let standing: Value =
            serde_json::from_slice(&fs::read(release.join("standing.json")).unwrap()).unwrap();
        for ending in ["stopped", "killed"] {
            let states = Site::new(&plants, &open(&copy_of(&release.join(ending)), &plants)).states();
            for (plant, told) in standing.as_object().unwrap() {
                let [alarm] = &states[plant].records.alarms[..] else {
                    panic!("{release:?} {ending} {plant}")
                };
                assert!(
                    told["id"] == alarm.id && told["acknowledged"] == alarm.is_acknowledged,
                    "{ending}: {alarm:?}"
                );
            }
        }
    }
}

#[test]
fn a_plant_that_is_stored_at_any_tick_goes_on_the_same() {
    let (folder, plants) = fixture(FIXTURES[0]);
    let loaded = open(&folder, &plants);
    let (mut unbroken, mut broken) = (Site::new(&plants, &loaded), Site::new(&plants, &loaded));
    for tick in 41..160 {
        let bias = if (70..110).contains(&tick) { 0.0 } else { 12.0 };
        assert_eq!(unbroken.run(tick..tick + 1, bias), broken.run(tick..tick + 1, bias));
        let states = snapshot::read(&snapshot::write(1, &broken.states()).unwrap()).unwrap().states;
        broken = Site::new(&plants, &Loaded { states, ..Loaded::default() });
    }
}

#[test]
fn no_flipped_bit_costs_a_record_or_more_than_one_cache() {
    let (bytes, _) = upgraded();
    let (whole, count) = (snapshot::read(&bytes).unwrap(), |states: &States| {
        states.values().map(|state| state.caches.len()).sum::<usize>()
    });
    for at in (0..bytes.len()).step_by(7).filter(|&at| at != frames::header().len() - 2) {
        let mut spoilt = bytes.clone();
        spoilt[at] ^= 1 << (at % 8);
        let read = snapshot::read(&spoilt).unwrap();
        assert!(
            !read.is_whole && read.journal == 9 && count(&read.states) + 1 >= count(&whole.states),
            "{at}"
        );
        assert!(read.states.len() == 2 && read.states["pipe"].records.alarms.len() == 1, "{at}");
    }
    assert!(
        (0..bytes.len()).step_by(5).skip(4).all(|length| !snapshot::read(&bytes[..length]).unwrap().is_whole)
    );
}

#[test]
fn damage_to_one_plant_in_format_1_spares_the_next_and_the_file_is_kept() {
    let (folder, plants) = fixture(FIXTURES[0]);
    let (path, whole) = (folder.path().join("snapshot"), fs::read(folder.path().join("snapshot")).unwrap());
    let first = frames::header().len() + 8 + usize::from(whole[frames::header().len()]);
    for at in [first + 2, first + 200] {
        let mut bytes = whole.clone();
        bytes[at] ^= 4;
        fs::write(&path, &bytes).unwrap();
        let store = Store::open(folder.path()).unwrap();
        let loaded = store.load(&plants).unwrap();
        assert!(loaded.kept == 1 && loaded.states.keys().eq(["tank"]));
        store.save(store.next_number(), &loaded.states).unwrap();
        assert!(copies(&folder, "damaged").contains(&bytes));
    }
}

#[test]
fn damage_to_a_journal_costs_one_frame_and_is_noticed() {
    let (_, plants) = upgraded();
    let mut bytes = entries::opening(&plants);
    for now in 0..5 {
        frames::push(&mut bytes, &rmp_serde::to_vec(&[Entry::Clock(now)]).unwrap());
    }
    for at in (0..bytes.len()).filter(|&at| at != frames::header().len() - 2) {
        let (mut spoilt, mut entries) = (bytes.clone(), Vec::new());
        spoilt[at] ^= 0x10;
        assert!(!entries::read(&spoilt, &plants, &mut entries).unwrap() && entries.len() >= 4, "{at}");
    }
}

#[test]
fn a_damaged_length_in_a_format_1_journal_costs_one_frame() {
    let (folder, plants) = fixture(FIXTURES[1]);
    let (store, whole) = (Store::open(folder.path()).unwrap(), &mut Vec::new());
    let path = store.journal(*store.journals().unwrap().last().unwrap());
    let mut bytes = fs::read(&path).unwrap();
    assert!(entries::read(&bytes, &plants, whole).unwrap());
    let second = frames::header().len() + 8 + usize::from(bytes[frames::header().len()]);
    bytes[second + 3] ^= 1;
    fs::write(&path, &bytes).unwrap();
    let loaded = store.load(&plants).unwrap();
    assert!(
        loaded.kept == 1 && loaded.entries.last() == whole.last() && copies(&folder, "damaged") == [bytes]
    );
}

#[test]
fn a_newer_format_is_refused_and_nothing_is_touched() {
    for file in ["snapshot", "journal-99"] {
        let (folder, plants) = fixture(FIXTURES[1]);
        fs::write(folder.path().join(file), "reconcild state 3\nwho knows").unwrap();
        let store = Store::open(folder.path()).unwrap();
        let before = folder.path().read_dir().unwrap().count();
        let error = format!("{:#}", store.load(&plants).err().unwrap());
        assert!(error.contains(file) && error.contains("a newer reconcild"), "{error}");
        assert_eq!(folder.path().read_dir().unwrap().count(), before);
    }
}

#[test]
fn the_state_of_a_plant_that_does_not_run_is_kept() {
    let (folder, plants) = fixture(FIXTURES[0]);
    assert_eq!((open(&folder, &plants[1..]).kept, copies(&folder, "unused").len()), (1, 1));
}

#[test]
fn useless_caches_and_a_panic_leave_the_records() {
    let (bytes, plants) = upgraded();
    let mut states = snapshot::read(&bytes).unwrap().states;
    for cache in states.values_mut().flat_map(|state| state.caches.values_mut()) {
        cache.truncate(9);
    }
    let mut site = Site::new(&plants, &Loaded { states, ..Loaded::default() });
    site.run(41..50, 12.0);
    site.plants[0].guard(|_| panic!("on purpose"));
    site.assert_has_the_fixtures_records();
    assert!(site.run(50..90, 12.0).iter().all(|message| message["type"] == "result"));
    site.assert_has_the_fixtures_records();
}

#[test]
#[cfg(target_os = "linux")]
fn a_failed_sync_is_counted() {
    let metrics = Metrics::new(0).unwrap();
    journal::sync(&File::open("/dev/full").unwrap(), &metrics);
    assert!(metrics.render().contains("reconcild_state_errors_total 1"));
}

#[test]
fn the_history_is_appended_to_and_outlasts_damage_to_its_end() {
    let (folder, plants) = fixture("format-2-killed");
    let store = Store::open(folder.path()).unwrap();
    let (metrics, loaded) = (Arc::new(Metrics::new(0).unwrap()), store.load(&plants).unwrap());
    let views = metrics.show(&plants);
    let mut tank =
        Hosted::new(&plants[1], views[1].clone(), loaded.states.get("tank"), &Settings::default(), &metrics);
    store.save_history(&metrics);
    let first = fs::read(folder.path().join("history")).unwrap();
    let mut out = Outputs::new(metrics.clone(), Arc::default());
    for mut entry in loaded.entries {
        if entry.plant().is_none_or(|plant| *plant == 1) {
            tank.take(&entry, &mut out, &mut |_| {});
        }
    }
    store.save_history(&metrics);
    let whole = fs::read(folder.path().join("history")).unwrap();
    assert!(whole.len() > first.len() && whole.starts_with(&first));

    let trend =
        |views: &[crate::daemon::view::View]| views[1].with_page(|page, _| page.answer(&["variables", "0"]));
    let restored = Metrics::new(0).unwrap().show(&plants);
    store.load_history(&restored).unwrap();
    assert!(trend(&restored) == trend(&views) && trend(&views).unwrap().len() > 200);

    fs::write(folder.path().join("history"), [&whole[..], b"torn"].concat()).unwrap();
    let restored = Metrics::new(0).unwrap().show(&plants);
    assert!(store.load_history(&restored).unwrap_err().to_string().contains("history.damaged-"));
    assert_eq!(trend(&restored), trend(&views));
}

#[test]
fn a_tick_in_which_the_daemon_has_died_twice_is_skipped() {
    let ((_, plants), folder) = (fixture(FIXTURES[2]), tempfile::tempdir().unwrap());
    let start = || {
        let store = Store::open(folder.path()).unwrap();
        (TickWatch::new(&store.fatal_ticks().unwrap(), 0, "pipe"), store.load(&plants).unwrap())
    };
    for _ in 0..2 {
        let (watch, _) = start();
        assert!(!watch.is_fatal(50 * SECOND));
        watch.note(Some(50 * SECOND));
    }
    let (watch, loaded) = start();
    let mut site = Site::new(&plants, &loaded);
    site.plants[0].watch = Some(watch);
    let results = site.run(1..10, 0.0);
    let has_no_reading =
        |result: &&Value| result["plant"] == "pipe" && result["sensors"]["A"]["reading"].is_null();
    let skipped: Vec<&Value> = results.iter().filter(has_no_reading).map(|result| &result["time"]).collect();
    assert_eq!(skipped, ["1970-01-01T00:00:50Z"]);
}

#[test]
fn deaths_that_do_not_follow_each_other_skip_no_tick() {
    let folder = tempfile::tempdir().unwrap();
    let start = || TickWatch::new(&Store::open(folder.path()).unwrap().fatal_ticks().unwrap(), 0, "pipe");
    for tick in [50, 70, 50, 90, 90, 120] {
        start().note(Some(tick * SECOND));
    }
    let watch = start();
    assert_eq!([50, 70, 90, 120].map(|tick| watch.is_fatal(tick * SECOND)), [false, false, true, false]);
}

#[test]
fn a_tick_that_has_passed_before_is_skipped_only_after_many_deaths() {
    let folder = tempfile::tempdir().unwrap();
    let start = || TickWatch::new(&Store::open(folder.path()).unwrap().fatal_ticks().unwrap(), 0, "pipe");
    let first = start();
    first.note(Some(60 * SECOND));
    first.note(None);
    for _ in 0..6 {
        let watch = start();
        assert!(!watch.is_fatal(50 * SECOND));
        watch.note(Some(50 * SECOND));
    }
    assert!(start().is_fatal(50 * SECOND));
}
