//! Partitions really decide where a line goes, on examples worked by hand.
//!
//! The shortest line has 16 bytes, so where an example has one-word lines, an element is that long.

use crate::common::{Bench, JOB, Touch, load, store};
use frugal_emu::isa::Xlen;
use frugal_emu::mechanisms::partitioned_cache::{Role, SETTINGS, Slice};
use frugal_emu::random::Random;

const CACHE: &str = "l1d.size=4K l1d.line=16 l1d.ways=1 l1d.write=through-allocate";
const A: u32 = 0x1_0000;

fn plain(changes: &str) -> Bench {
    let mut bench = Bench::with(Xlen::Rv64, SETTINGS, &format!("{CACHE} {changes}"));
    bench.map_run(0x10, 0x80110, 8);
    bench
}

/// The rest has the upper half of the cache, and partitions of `sizes` lie below it.
fn partitioned(changes: &str, sizes: &[usize]) -> Bench {
    let mut bench = plain(changes);
    bench.machine.install_partitions(&bench.settings);
    let own = (0..).zip(sizes).map(|(n, &lines)| Slice { offset: 32 * n, lines });
    let slices: Vec<_> = [Slice { offset: 128, lines: 128 }].into_iter().chain(own).collect();
    bench.machine.partition(JOB, &slices);
    bench
}

fn misses(mut bench: Bench, touches: &[(Touch, u8)]) -> u64 {
    bench.run_marked(touches);
    assert!(bench.violations().is_empty());
    bench.count("l1d.misses")
}

#[test]
fn a_line_goes_to_its_partitions_offset() {
    assert_eq!(Slice { offset: 5 << 3, lines: 1 << 3 }.slot(0x1234_5678 / 16), 0x2f);
}

#[test]
fn two_streams_stop_evicting_each_other_wherever_they_lie() {
    let streams = |apart: u32| -> Vec<_> {
        (0..1024).flat_map(|i| [(load(A + 4 * i), 1), (load(A + apart + 4 * i), 2)]).collect()
    };
    assert_eq!([0x1000, 0x1040].map(|apart| misses(plain(""), &streams(apart))), [2048, 512]);
    assert_eq!(
        [0x1000, 0x1040].map(|apart| misses(partitioned("", &[1, 1]), &streams(apart))),
        [512; 2]
    );
}

fn window_of_nine() -> Vec<(Touch, u8)> {
    let role = |ahead| if ahead == 8 { Role::Checked } else { Role::Trailing };
    (0..100)
        .flat_map(|i| {
            [8, 7, 4, 1, 0].map(|ahead| (load(A + 16 * (i + ahead)), role(ahead).mark(1)))
        })
        .collect()
}

#[test]
fn misses_jump_below_the_reuse_window() {
    assert_eq!(
        [16, 8].map(|lines| misses(partitioned("", &[lines]), &window_of_nine())),
        [108, 306]
    );
    let pairs: Vec<_> =
        (0..100).flat_map(|i| [0, 2].map(|ahead| (load(A + 4 * (i + ahead)), 1))).collect();
    assert_eq!([1, 2].map(|lines| misses(partitioned("", &[lines]), &pairs)), [76, 26]);
}

#[test]
fn trailing_accesses_miss_on_what_the_leader_never_passed() {
    let mut blind = partitioned("partitioned-cache.skip=blind", &[16]);
    blind.run_marked(&window_of_nine());
    // A[0] to A[7] are never filled: once, twice, twice, twice, three, three, three and four times.
    assert_eq!((blind.count("l1d.misses"), blind.violations()), (100, vec!["wrong-line"; 20]));
    let mut window = partitioned("partitioned-cache.skip=window", &[16]);
    window.run_marked(&window_of_nine());
    assert_eq!((window.count("l1d.misses"), window.violations()), (108, vec![]));
}

#[test]
fn a_window_skips_the_tags_of_a_stream_and_closes_on_a_snoop() {
    let mut bench = partitioned("cores=2 partitioned-cache.skip=window", &[2]);
    let names = ["partitioned-cache.skipped_tags", "l1d.whole_tag_lookups", "l1d.misses"];
    let stream: Vec<_> = (0..40).map(|i| (load(A + 4 * i), 1)).collect();
    assert_eq!(bench.during(names, |bench| _ = bench.run_marked(&stream)), [30, 10, 10]);
    bench.run(1, &[store(A + 4 * 39)]);
    assert_eq!(bench.during(names, |bench| _ = bench.run_marked(&stream[38..])), [1, 1, 1]);
    assert!(bench.violations().is_empty());
}

#[test]
fn a_leader_that_starts_in_mid_line_is_a_false_hit() {
    for (start, wrong) in [(0, 0), (8, 2)] {
        let mut bench = partitioned("partitioned-cache.skip=blind", &[1]);
        bench.run_marked(
            &(0..10).map(|i| (load(A + start + 4 * i), Role::Leading.mark(1))).collect::<Vec<_>>(),
        );
        assert_eq!((bench.violations().len(), bench.count("l1d.whole_tag_lookups")), (wrong, 0));
    }
}

#[test]
fn a_store_must_reach_the_other_partitions() {
    for probes in [true, false] {
        let mut bench = partitioned(&format!("partitioned-cache.cross_probes={probes}"), &[2, 2]);
        bench.run_marked(&[(load(A), 1), (store(A), 2), (load(A + 4), 1)]);
        // Only the word that was stored is stale.
        assert!(bench.violations().is_empty());
        bench.run_marked(&[(load(A + 4), 1), (load(A), 1)]);
        assert_eq!(bench.violations(), if probes { &[][..] } else { &["stale-data"] });
        assert_eq!(bench.count("partitioned-cache.cross_invalidations"), u64::from(probes));
    }
}

#[test]
fn a_change_of_partitions_must_empty_the_cache() {
    for invalidates in [true, false] {
        let mut bench = partitioned(&format!("partitioned-cache.invalidate={invalidates}"), &[2]);
        let slices = [Slice { offset: 128, lines: 128 }, Slice { offset: 0, lines: 2 }];
        bench.run_marked(&[(load(A + 0x40), 1)]);
        bench.machine.partition(JOB, &[]);
        bench.run_marked(&[(store(A + 0x40), 0)]);
        bench.machine.partition(JOB, &slices);
        bench.run_marked(&[(load(A + 0x40), 1)]);
        assert_eq!(bench.violations(), if invalidates { &[][..] } else { &["stale-data"] });
    }
}

#[test]
fn one_whole_partition_is_the_plain_cache() {
    let mut random = Random::new(2, 0);
    let mut touch = || Touch {
        address: A + (random.draw() % 3000 * 4) as u32,
        write: random.draw().is_multiple_of(3),
    };
    let turns: Vec<Vec<_>> = (0..12).map(|_| (0..300).map(|_| touch()).collect()).collect();
    let mut whole = plain("cores=2");
    whole.machine.install_partitions(&whole.settings);
    whole.machine.partition(JOB, &[Slice { offset: 0, lines: 256 }]);
    let names = [
        "l1d.misses",
        "l1d.fills",
        "l2.accesses",
        "snoop.probes",
        "snoop.invalidations",
        "core.stall_cycles",
    ];
    let counts = [plain("cores=2"), whole].map(|mut bench| {
        bench.during(names, |bench| {
            (0..).zip(&turns).for_each(|(n, turn)| _ = bench.run(n % 2, turn))
        })
    });
    assert!(counts[0] == counts[1] && !counts[0].contains(&0), "{counts:?}");
}
