//! Compressed tags really decide hits, on examples worked by hand.

use crate::common::{Bench, Touch, load, store};
use frugal_emu::Trap;
use frugal_emu::address::{Frame, Page, Rights};
use frugal_emu::cache::Side;
use frugal_emu::isa::Xlen;
use frugal_emu::mechanisms::dynamic_tags::{DynamicTags, SETTINGS};
use frugal_emu::mmu::Pte;
use frugal_emu::settings::Settings;

/// Page 0x100 + n is on frame 0x80100 + n, which is also its tag.
fn bench(checked: bool, changes: &str) -> Bench {
    let (mut bench, mut settings) = (Bench::new(Xlen::Rv64, changes), Settings::default());
    settings.declare(SETTINGS);
    settings.set("dynamic-tags.checked", &checked.to_string()).unwrap();
    let (config, counters) = (bench.machine.config().clone(), bench.machine.register());
    bench
        .machine
        .install_matchers(Side::L1d, || DynamicTags::new(Side::L1d, &config, &settings, counters));
    for page in 0x100..0x130 {
        bench.set_leaf(Page(page), Pte::leaf(Frame(0x80000 + page), Rights::from_bits(3), true));
    }
    bench
}

fn set_mask(bench: &mut Bench, mask: u64) {
    bench.machine.with_matcher(0, Side::L1d, |tags: &mut DynamicTags| tags.mask = Some(mask));
}

/// Admits every page that traps, and returns how many did.
fn run(bench: &mut Bench, touches: &[Touch]) -> usize {
    let (mut trap, mut traps) = (bench.run(0, touches), 0);
    while let Trap::Referral(side, page, frame) = trap {
        assert_eq!((side, frame.0), (Side::L1d, 0x80000 + page.0));
        bench.machine.admit(0, side, page);
        (trap, traps) = (bench.machine.run(0, u64::MAX, u64::MAX).unwrap(), traps + 1);
    }
    assert_eq!(trap, Trap::Syscall);
    traps
}

fn counts<const N: usize>(bench: &mut Bench, names: [&str; N]) -> [u64; N] {
    names.map(|name| bench.count(&format!("dynamic-tags.l1d.{name}")))
}

#[test]
fn a_foreign_line_is_a_false_hit_unless_it_is_rechecked() {
    for checked in [false, true] {
        let mut bench = bench(checked, "");
        run(&mut bench, &[load(0x12_0040)]);
        set_mask(&mut bench, 1);
        run(&mut bench, &[load(0x11_0040), load(0x11_0040)]);
        assert_eq!(bench.violations(), if checked { &[][..] } else { &["wrong-line"; 2] });
        assert_eq!(bench.count("l1d.misses"), 1 + u64::from(checked));
        // Four ways of one tag bit, two state bits and the checked bit; then 19 more bits of one way.
        let expected = if checked { [2, 2 * 4 * 4, 1, 19] } else { [2, 2 * 4 * 3, 0, 0] };
        assert_eq!(counts(&mut bench, ["lookups", "bits", "rechecks", "recheck_bits"]), expected);
        assert_eq!(bench.machine.tag_widths()[&Side::L1d], [(1, 2), (20, 1)].into());
    }
}

#[test]
fn a_line_of_a_removed_page_aliases_until_its_checked_bit_is_cleared() {
    for cleared in [false, true] {
        let mut bench = bench(true, "");
        set_mask(&mut bench, 0x1f);
        run(&mut bench, &[load(0x12_0040)]);
        set_mask(&mut bench, 3);
        if cleared {
            bench
                .machine
                .with_matcher(0, Side::L1d, |tags: &mut DynamicTags| tags.array.clear_checked());
        }
        run(&mut bench, &[store(0x11_0040)]);
        assert_eq!(bench.violations(), if cleared { &[][..] } else { &["wrong-line"] });
        assert_eq!(counts(&mut bench, ["rechecks"]), [u64::from(cleared)]);
    }
}

#[test]
fn a_warm_line_is_rechecked_once() {
    let mut bench = bench(true, "");
    run(&mut bench, &[load(0x11_0040)]);
    set_mask(&mut bench, 0);
    run(&mut bench, &[load(0x11_0040); 5]);
    assert_eq!(
        (counts(&mut bench, ["rechecks", "checks"]), bench.count("l1d.misses")),
        ([1, 1], 1)
    );
}

#[test]
fn an_r_bit_goes_with_its_tlb_entry() {
    let rounds: Vec<_> = (0..30).map(|n| load(0x11_0000 + n % 3 * 4096)).collect();
    for (entries, traps) in [(4, 3), (2, 30)] {
        let mut bench = bench(true, &format!("dtlb.entries={entries}"));
        set_mask(&mut bench, 3);
        assert_eq!(run(&mut bench, &rounds), traps);
    }
}

#[test]
fn an_access_that_needs_more_entries_than_the_tlb_has_still_ends() {
    let mut bench = bench(true, "dtlb.entries=1");
    set_mask(&mut bench, 1);
    assert_eq!(run(&mut bench, &[load(0x11_0ffe)]), 2);
}

/// Under a mask of no bits, the other core's line would pass for this one's.
#[test]
fn a_snoop_compares_whole_tags() {
    let mut bench = bench(true, "");
    set_mask(&mut bench, 0);
    run(&mut bench, &[load(0x11_0040)]);
    bench.run(1, &[store(0x12_0040)]);
    assert_eq!(bench.count("snoop.invalidations"), 0);
    bench.run(1, &[store(0x11_0040)]);
    assert_eq!(bench.count("snoop.invalidations"), 1);
}
