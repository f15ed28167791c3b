//! `frugal report`: a saved result shown again, and at other prices.

use crate::common::{Folder, Measured, assert_near, repository};

fn read(folder: &Folder, name: &str) -> Measured {
    Measured(serde_json::from_str(&folder.read(name)).unwrap())
}

#[test]
fn a_report_is_what_the_run_showed_and_wrote() {
    let folder = Folder::new();
    let forms = ["json", "html", "callgrind", "csv", "folded", "perfetto"];
    let outputs = |stem: &str| forms.map(|form| format!("--{form} {stem}.{form}")).join(" ");
    for command in ["run", "compare --with hetero-tags"] {
        let shown =
            folder.frugal(&format!("{command} {}", outputs("first")), "fir", "").succeeded().stderr;
        let again = folder.frugal("report first.json", "", "").succeeded().stdout;
        assert!(again.contains("data_translation") && shown.contains(&again), "{again}");
        folder.frugal(&format!("report first.json {}", outputs("second")), "", "").succeeded();
        for form in forms {
            assert!(
                folder.read(&format!("first.{form}")) == folder.read(&format!("second.{form}")),
                "{form}"
            );
        }
    }
    let one = folder.frugal("report first.json --design hetero-tags", "", "").succeeded().stdout;
    assert!(one.contains(", hetero-tags: ") && !one.contains("baseline"));
    folder
        .frugal("report first.json --design hetero", "", "")
        .refused(&["did you mean `hetero-tags`?"]);
    folder.frugal("report first.json --csv ./first.json", "", "").refused(&["would be lost"]);
    folder
        .frugal("report first.json --design baseline --json first.json", "", "")
        .refused(&["would be lost"]);
}

#[test]
fn other_prices_give_what_a_run_at_those_prices_gives() {
    let folder = Folder::new();
    let limit = "--max-instructions 150000";
    folder.frugal(&format!("plan -o plan.toml {limit}"), "fft.rv32", "").succeeded();
    let policy = repository("examples/policies/allocator.rhai");
    let designs = [
        "--with dtt:on-demand+dynamic-tags+tag-allocator+stream-registers+interval-page-table"
            .to_owned(),
        "--with low-power+inverted-page-table".to_owned(),
        "--with arithmetic-translation+shared-pages+serial-snooping".to_owned(),
        "--with partitioned-cache+supplier-prediction".to_owned(),
        "--with region-coherence --set l2.private=true --set frequency_mhz=123".to_owned(),
        "--with directory".to_owned(),
        format!("--policy {}", policy.display()),
    ];
    for design in designs {
        let options = format!("{design} {limit} --plan plan.toml");
        let (_, rerun) =
            folder.measure(&format!("{options} --prices papers-180nm"), "fft.rv32", "");
        let (_, first) = folder.measure(&options, "fft.rv32", "");
        folder
            .frugal("report result.json --prices papers-180nm --json result.json", "", "")
            .succeeded();
        let again = read(&folder, "result.json");
        assert_eq!(again.0["prices"], rerun.0["prices"], "{design}");
        assert_ne!(again.energy("total"), first.energy("total"));
        let pairs = again.list("sites").into_iter().zip(rerun.list("sites"));
        for (again, rerun) in pairs.chain([(again.clone(), rerun.clone())]) {
            for part in rerun.0["energy_pj"].as_object().unwrap().keys() {
                assert_near(again.energy(part), rerun.energy(part), &design);
            }
        }
    }
}

/// The file has none of the keys that have been added to format 1. The energies are those that the
/// version that wrote it gave at the other prices.
#[test]
fn the_earliest_results_open_whole() {
    let (folder, saved) = (Folder::new(), repository("tests/saved/comparison-1.json"));
    folder.write("old.json", std::fs::read(saved).unwrap());
    let outputs = "--json new.json --html a --callgrind b --csv c --folded d --perfetto e";
    folder.frugal(&format!("report old.json {outputs}"), "", "").succeeded().said(&["no timeline"]);
    for (old, new) in read(&folder, "old.json")
        .list("results")
        .iter()
        .zip(read(&folder, "new.json").list("results"))
    {
        assert!(old.0.as_object().unwrap().iter().all(|(key, value)| new.0[key] == *value));
    }
    folder.frugal("report old.json --prices papers-180nm --json new.json", "", "").succeeded();
    for (result, total) in
        read(&folder, "new.json").list("results").iter().zip([5358054.4904, 5358023.8167])
    {
        assert_near(result.energy("total"), total, result.text("design"));
    }
}
