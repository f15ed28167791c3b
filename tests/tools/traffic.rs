//! `frugal traffic`. The routers' own tests have the figures of BookSim.

use crate::common::{Folder, Measured, Run, assert_near};

fn traffic(options: &str) -> (Run, Measured) {
    let folder = Folder::new();
    let run = folder.frugal(&format!("traffic --json t.json {options}"), "", "");
    (run, Measured(serde_json::from_str(&folder.read("t.json")).unwrap()))
}

fn figure(result: &Measured, key: &str) -> f64 {
    result.0[key].as_f64().unwrap()
}

#[test]
fn the_default_is_an_8x8_mesh_whose_light_load_crosses_six_and_a_quarter_routers() {
    let (run, result) = traffic("--pattern uniform --rate 0.01");
    assert!(run.succeeded().stdout.contains("Links of the 8x8 mesh"));
    assert!((figure(&result, "mean_latency") - (2.0 + 5.0 * 6.25)).abs() < 0.5);
    assert!((figure(&result, "accepted_rate") - 0.01).abs() < 0.0005);
    assert_eq!((result.number("format"), &result.0["saturated"]), (1, &false.into()));
    assert_eq!(result, traffic("--rate 0.01 --quiet").1);
    assert_ne!(result.0["latency"], traffic("--rate 0.01 --seed 2").1.0["latency"]);
}

#[test]
fn a_flit_s_energy_is_that_of_its_routers_and_links() {
    // On two tiles each packet crosses two routers and the link between, and none ever meets another.
    let (_, result) = traffic("--cores 2 --pattern bit-complement --rate 0.001");
    let price = |event| {
        result.0["prices"]["event_pj"][format!("mesh.plane0.{event}")]["network"].as_f64().unwrap()
    };
    let router = price("buffer_writes")
        + price("buffer_reads")
        + price("crossbars")
        + 2.0 * price("arbitrations");
    assert_near(figure(&result, "energy_per_flit_pj"), 2.0 * router + price("links"), "a flit");
    assert_eq!(figure(&result, "mean_latency"), 12.0);
}

#[test]
fn a_load_that_cannot_be_carried_is_said_to_saturate() {
    // One channel takes a packet through routing and both allocations in three cycles.
    let (run, result) = traffic("--cores 2 --pattern neighbour --rate 1 --set mesh.vcs=1");
    assert!(run.succeeded().stdout.contains("saturated") && result.0["saturated"] == true);
    assert!((figure(&result, "accepted_rate") - 1.0 / 3.0).abs() < 0.001);
    let crossed = result.0["mesh"]["planes"][0]["links"][0]["flits"].as_u64().unwrap();
    assert!(crossed.abs_diff(20_000 / 3) <= 1, "{crossed}");
    traffic("--rate 0.6 --cycles 300 --warm-up 100").0.succeeded().said(&["too short to say"]);
}

#[test]
fn a_deadlock_is_status_124_with_the_buffers_that_are_in_it() {
    let options = "--rate 1 --flits 8 --set mesh.routing=xy-yx --set mesh.vcs=1";
    Folder::new().frugal(&format!("traffic {options}"), "", "").refused(&["could deadlock"]);
    let (run, result) = traffic(&format!("{options} --set safeguard.channels=false"));
    run.ended_with(124).said(&["stopped making progress", "4 of 4 flits", "waits for"]);
    assert!(result.0["stall"]["buffers"].as_array().unwrap().len() >= 4);
}

#[test]
fn a_load_that_makes_no_sense_is_refused() {
    let folder = Folder::new();
    let run = |options: &str| folder.frugal(&format!("traffic {options}"), "", "");
    for options in [
        "",
        "--rate 0",
        "--rate 1.5",
        "--rate -1",
        "--rate nan",
        "--rate 1 --cycles 0",
        "--rate 1 --flits 0",
    ] {
        run(options).ended_with(2);
    }
    run("--rate 0.1 --pattern diagonal").ended_with(2).said(&["transpose"]);
    run("--rate 0.1 --pattern transpose --cores 8").refused(&["a square mesh", "4x2"]);
    run("--rate 0.1 --pattern shuffle --machine mesh-36").refused(&["a power of two"]);
    run("--rate 1e-300 --set l1d.ways=2")
        .succeeded()
        .said(&["no packet was made", "`l1d.ways` has no effect"]);
}
