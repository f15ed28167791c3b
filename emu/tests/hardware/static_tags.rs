//! Reduced and encoded tags really decide hits, on examples worked by hand.

use crate::common::{Bench, JOB, Touch, load, store};
use frugal_emu::cache::Side;
use frugal_emu::isa::Xlen;
use frugal_emu::mechanisms::static_tags::{Conflict, SETTINGS, Scheme, StaticTags};

/// Page 0x100 + n is on frame 0x80100 + n, which is also its tag.
fn bench(changes: &str) -> Bench {
    let mut bench = Bench::with(Xlen::Rv64, SETTINGS, changes);
    let (config, counters) =
        (bench.machine.config().clone(), (bench.machine.register(), bench.machine.register()));
    bench.machine.install_matchers(Side::L1d, || {
        StaticTags::new(Side::L1d, &config, &bench.settings, counters)
    });
    bench.map_run(0x100, 0x80100, 0x80);
    bench
}

fn program(bench: &mut Bench, tags: &[u64], scheme: Scheme) {
    bench.machine.with_matcher(0, Side::L1d, |cache: &mut StaticTags| {
        (cache.table, cache.scheme) =
            (tags.iter().map(|tag| 0x80100 + tag).collect(), Some(scheme));
    });
    bench.machine.clear_referrals(0, Side::L1d);
}

fn low_two() -> Scheme {
    Scheme { mask: 3, conflicts: Vec::new() }
}

/// For tags 0x21, 0x22, 0x30 and 0x60: bit 4 tells the last two apart.
fn encoder() -> Scheme {
    Scheme { mask: 3, conflicts: vec![Conflict { shared: 0, bits: [4, 4], codes: [3, 0, 0, 0] }] }
}

const ENCODED: [u64; 4] = [0x21, 0x22, 0x30, 0x60];

fn loads<const N: usize>(tags: [u64; N]) -> [Touch; N] {
    tags.map(|tag| load(0x10_0040 + 0x1000 * tag as u32))
}

#[test]
fn a_tag_outside_the_plan_is_a_false_hit_unless_it_is_guarded() {
    for guard in [true, false] {
        let mut bench = bench(&format!("static-tags.guard={guard}"));
        program(&mut bench, &[14, 15, 16, 17], low_two());
        bench.run(0, &loads([14, 18, 14, 18]));
        assert_eq!(bench.violations(), if guard { &[][..] } else { &["wrong-line"; 2] });
        let names = [
            "l1d.misses",
            "l1d.whole_tag_lookups",
            "static-tags.l1d.lookups",
            "static-tags.table_searches",
        ];
        assert_eq!(names.map(|it| bench.count(it)), if guard { [2; 4] } else { [1, 0, 4, 0] });
    }
}

#[test]
fn a_line_from_before_the_loop_is_compared_whole_once() {
    for checked in [true, false] {
        let mut bench = bench(&format!("static-tags.checked={checked}"));
        bench.run(0, &loads([18, 15]));
        program(&mut bench, &[14, 15, 16, 17], low_two());
        bench.run(0, &loads([15, 15, 14]));
        assert_eq!(bench.violations(), if checked { &[][..] } else { &["wrong-line"] });
        let names = ["l1d.misses", "static-tags.l1d.rechecks", "static-tags.l1d.checks"];
        assert_eq!(names.map(|it| bench.count(it)), if checked { [3, 2, 1] } else { [2, 0, 0] });
    }
}

#[test]
fn no_tag_bits_still_read_the_state_and_rt_bits() {
    let mut bench = bench("");
    program(&mut bench, &[5], Scheme::default());
    bench.run(0, &loads([5, 5, 5]));
    assert_eq!(["l1d.misses", "static-tags.l1d.bits"].map(|it| bench.count(it)), [1, 3 * 4 * 3]);
}

#[test]
fn the_encoder_tells_four_tags_apart_in_two_bits() {
    for (scheme, wrong) in [(encoder(), 0), (low_two(), 2)] {
        let mut bench = bench("");
        program(&mut bench, &ENCODED, scheme);
        bench.run(0, &[loads(ENCODED), loads(ENCODED)].concat());
        assert_eq!(bench.violations().len(), wrong);
        let names = ["l1d.misses", "static-tags.encodings", "static-tags.conflict_encodings"];
        assert_eq!(names.map(|it| bench.count(it)), if wrong == 0 { [4, 8, 4] } else { [3, 0, 0] });
    }
}

#[test]
fn snoops_and_write_backs_of_encoded_lines_need_the_table() {
    for decodes in [true, false] {
        let mut bench = bench(&format!("cores=2 static-tags.decode={decodes}"));
        program(&mut bench, &ENCODED, encoder());
        bench.run(0, &[store(0x16_0040), store(0x13_0040)]);
        bench.run(1, &[load(0x16_0040)]);
        assert_eq!(bench.violations(), if decodes { &[][..] } else { &["stale-data"] });
        assert_eq!(bench.machine.flush(JOB, Side::L1d, |_| true), 2);
        assert_eq!(bench.count("static-tags.table_reads"), 2 - u64::from(decodes));
    }
}

#[test]
fn reduced_lines_mean_nothing_under_another_scheme() {
    for clears in [true, false] {
        let mut bench = bench("");
        program(&mut bench, &[14, 15], low_two());
        bench.run(0, &loads([14]));
        if clears {
            bench
                .machine
                .with_matcher(0, Side::L1d, |cache: &mut StaticTags| cache.array.clear_checked());
        }
        program(&mut bench, &[18, 19], low_two());
        bench.run(0, &loads([18]));
        assert_eq!(bench.violations(), if clears { &[][..] } else { &["wrong-line"] });
    }
}
