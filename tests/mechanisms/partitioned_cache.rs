//! The partitioned cache, from the profile to the checker.

use std::path::PathBuf;

use crate::common::{Folder, Target, build, measure};

const SMALL: &str = "--cores 1 --set l1d.size=4K --set l1d.line=16";
const WHOLE: &str = "--set l1d.ways=1 --set l1d.write=through-allocate";

fn nests() -> PathBuf {
    build("loop_nests.c", Target::Glibc, &["-DN=64"])
}

#[test]
fn three_arrays_that_collide_miss_once_a_line_in_partitions() {
    let misses = |with: &str| {
        let result = measure(&format!("{SMALL} {with}"), nests(), "add");
        let own = result.list("sites").into_iter().filter(|site| site.text("function") == "add");
        own.map(|site| site.counter("l1d.misses")).sum::<u64>()
    };
    // 20 sweeps of three arrays of 1024 lines.
    let lines = 20 * 3 * 1024;
    assert!(misses(WHOLE) > 3 * lines);
    for variant in ["checked", "window"] {
        assert!(
            misses(&format!("--with partitioned-cache:{variant}")).abs_diff(lines) <= 60,
            "{variant}"
        );
    }
}

#[test]
fn a_plan_is_kept_only_where_it_beats_the_whole_cache() {
    let mut planned = 0;
    for nest in ["mmul", "lu", "minv", "ej", "tri", "sor"] {
        let [whole, own] = [WHOLE, "--with partitioned-cache"]
            .map(|with| measure(&format!("{SMALL} {with}"), nests(), nest));
        let [before, after] = [&whole, &own].map(|result| result.counter("l1d.misses"));
        planned += usize::from(own.counter("partitioned-cache.switches") > 0);
        assert!(
            after < before || after == before && own.counter("partitioned-cache.switches") == 0,
            "{nest}: {before} {after}"
        );
    }
    assert!(planned >= 4, "{planned}");
}

#[test]
fn aliased_arguments_need_the_probes_between_partitions() {
    let folder = Folder::new();
    folder
        .frugal(&format!("plan --output plan {SMALL} --with partitioned-cache"), nests(), "add")
        .succeeded();
    let run = |more: &str| {
        folder.measure(
            &format!("--plan plan {SMALL} --with partitioned-cache {more}"),
            nests(),
            "add aliased",
        )
    };
    let (sound, result) = run("");
    assert!(sound.status == 0 && result.counter("partitioned-cache.cross_invalidations") > 10_000);
    run("--set partitioned-cache.cross_probes=false")
        .0
        .ended_with(123)
        .said(&["stale-data", "in add"]);
}

#[test]
fn a_comparison_shows_the_same_cache_whole_and_says_what_loses() {
    let run = Folder::new().frugal("compare --with partitioned-cache", "sor", "");
    run.succeeded()
        .said(&["partitioned-cache loses: the whole machine spends more than direct-mapped does"]);
}
