//! RNR, LRR and the verifier, on cases that are small enough to work out on paper.

use std::collections::BTreeMap;

use frugal_emu::random::Random;
use frugal_kernel::image::Image;
use frugal_toolchain::flow::Flow;
use frugal_toolchain::rewriting::balance::{Assignment, LiveRange, imbalance, weights};
use frugal_toolchain::rewriting::{Rewriting, verify};

use crate::common::{Target, build_text, mutate, repository, seeds, symbol};

/// Each is a register, a weight, and when it is live.
fn ranges(all: &[(usize, u64, std::ops::Range<u64>)]) -> Vec<LiveRange> {
    let range = |(own, (name, weight, span)): (usize, &(usize, u64, std::ops::Range<u64>))| {
        let overlaps = |&other: &usize| {
            other != own && all[other].2.start < span.end && span.start < all[other].2.end
        };
        let conflicts = (0..all.len()).filter(overlaps).collect();
        LiveRange { name: *name, weight: *weight, allowed: u32::MAX, conflicts }
    };
    all.iter().enumerate().map(range).collect()
}

#[test]
fn imbalance_is_the_excess_over_the_mean() {
    let figures =
        [[550, 70, 20, 10], [300, 200, 100, 50], [405, 155, 60, 30], [9, 0, 0, 0], [0; 4]];
    let found = figures.map(|weights| format!("{:.3}", imbalance(&weights)));
    assert_eq!(found, ["2.385", "0.846", "1.492", "3.000", "0.000"]);
}

#[test]
fn rnr_skips_a_partition_that_is_full() {
    let all: Vec<_> =
        (0..).zip([400, 150, 50, 20, 10, 10, 5, 5]).map(|(n, w)| (n, w, 0..1)).collect();
    let all = ranges(&all);
    let renamed = Assignment::new(&all, &[0; 8], 4).reassign_names();
    assert_eq!(weights(&renamed.accesses, 4), [405, 155, 60, 30]);
}

#[test]
fn lrr_exchanges_where_a_migration_is_blocked() {
    let all = ranges(&[(0, 50, 0..4), (0, 30, 5..9), (0, 20, 10..12), (1, 10, 1..3)]);
    let moved = Assignment::new(&all, &[0; 2], 2).reassign_ranges();
    assert_eq!((moved.accesses, moved.names), (vec![60, 50], vec![1, 0, 0, 0]));
    assert_eq!((moved.moves.migrations, moved.moves.exchanges), (0, 1));
}

#[test]
fn an_assignment_is_legal_and_never_worse_than_its_input() {
    for seed in seeds(300) {
        let (mut random, mut all) = (Random::new(seed, 0), Vec::new());
        for name in 0..8 {
            let mut end = 0;
            for _ in 0..random.draw() % 5 {
                let start = end + random.draw() % 9;
                end = start + 1 + random.draw() % 9;
                all.push((name, random.draw() % (100 >> name | 1), start..end));
            }
        }
        let mut all = ranges(&all);
        all.iter_mut()
            .for_each(|it| it.allowed = (random.draw() | random.draw()) as u32 | 1 << it.name);
        let pinned = [0; 8].map(|_| random.draw() % 20);
        let (before, after) =
            (Assignment::new(&all, &pinned, 4), Assignment::best(&all, &pinned, 4));
        for (range, &name) in all.iter().zip(&after.names) {
            assert_eq!(range.allowed >> name & 1, 1, "seed {seed}");
            assert!(range.conflicts.iter().all(|&other| after.names[other] != name), "seed {seed}");
        }
        let [before, after] = [before, after].map(|it| weights(&it.accesses, 4));
        assert_eq!(before.iter().sum::<u64>(), after.iter().sum::<u64>());
        assert!(after.iter().max() <= before.iter().max(), "seed {seed}");
    }
}

/// A program that calls `sum` and then reads `kept`, and the address of `sum`.
fn summing(kept: &str, sum: &str) -> (Image, u64) {
    let text = format!(
        ".globl _start\n_start: mv a0, sp; addi a1, sp, 8; jal sum; {kept}
        li a1, 0; li a2, 0; li a3, 0; li a4, 0; li a5, 0; li a7, 93; ecall; 1: j 1b
        .type sum, @function\nsum: {sum}\n"
    );
    let path = build_text("sum.s", &text, Target::Bare64, &[]);
    (Image::parse("sum", std::fs::read(&path).unwrap().into()).unwrap(), symbol(&path, "sum"))
}

fn sum_in(total: &str) -> String {
    format!(
        "c.li {total}, 0; 1: c.lw a4, 0(a0); c.add {total}, a4; c.addi a0, 4; bne a0, a1, 1b
        c.mv a0, {total}; c.jr ra"
    )
}

/// As if the instructions from `start` to `end` had each run once.
fn rewrite(image: &Image, start: u64, end: u64) -> Result<Rewriting, &'static str> {
    let (flow, mut executed, mut accesses) = (Flow::new(image)?, BTreeMap::new(), [0; 64]);
    for it in flow.instructions.iter().filter(|it| (start..end).contains(&it.address)) {
        executed.insert(it.address, 1);
        let named = it.operands.sources.into_iter().chain([it.operands.destination]).flatten();
        named.for_each(|reg| accesses[reg.number()] += 1);
    }
    Rewriting::new(image, &executed, &accesses, 4)
}

/// The old file, with the code of the new.
fn patched(old: &Image, new: &Image) -> Vec<u8> {
    let mut bytes = old.bytes.to_vec();
    for it in Flow::new(new).unwrap().instructions {
        let place = it.offset..it.offset + (it.end() - it.address) as usize;
        bytes[place.clone()].copy_from_slice(&new.bytes[place]);
    }
    bytes
}

#[test]
fn a_sum_moves_to_a_register_that_no_caller_needs() {
    let kept = ["t0", "t1", "t2", "a6", "t4", "t5", "t6"].map(|reg| format!("add a0, a0, {reg}"));
    let kept = kept.join("; ") + "; add a0, a0, a7";
    let ((old, sum), (expected, _)) =
        (summing(&kept, &sum_in("a5")), summing(&kept, &sum_in("t3")));
    let rewriting = rewrite(&old, sum + 2, sum + 12).unwrap();
    assert!(rewriting.bytes == patched(&old, &expected));
    let flow = Flow::new(&old).unwrap();
    let add = &flow.instructions[flow.find(sum + 4).unwrap()];
    assert_eq!((add.bits, &rewriting.bytes[add.offset..][..2]), (0x97ba, &[0x3a, 0x9e][..]));
    let file = &rewriting.files[0];
    assert_eq!(weights(&file.predicted, 4), [0, 7, 0, 2]);
    assert_eq!((file.pinned.iter().sum::<u64>(), file.confined, file.free), (5, 2, 2));
    assert_eq!(file.bound(4), imbalance(&[0, 7, 0, 2]));
    assert_eq!(verify(&old, &rewriting.bytes), Ok(()));
}

#[test]
fn the_verifier_refuses_every_wrong_renaming() {
    let (kept, right) = ("add a0, a0, t4", sum_in("t3"));
    let (old, _) = summing(kept, &sum_in("a5"));
    let check = |sum: &str| verify(&old, &patched(&old, &summing(kept, sum).0));
    assert_eq!(check(&right), Ok(()));
    for (wrong, why) in [
        (right.replace("c.li t3", "c.li a5"), "those of a5"),
        (right.replace("c.add t3", "c.add a5"), "those of a5"),
        (right.replace("a0, t3", "a0, a5"), "those of a5"),
        (right.replace("c.mv a0", "c.mv a2"), "those of a0"),
        (sum_in("a1"), "those of a1"),
        (sum_in("t4"), "those of t4"),
        (sum_in("gp"), "those of gp"),
        (right.replace("a0, 4", "a0, 8"), "become another"),
    ] {
        let error = check(&wrong).expect_err(&wrong);
        assert!(error.contains(why), "{wrong}: {error}");
    }
    let mut bytes = old.bytes.to_vec();
    bytes[9] ^= 1;
    assert!(verify(&old, &bytes).unwrap_err().contains("not code"));
}

#[test]
fn a_callee_saved_register_is_taken_only_while_it_is_saved() {
    let kept = ["t0", "t1", "t2", "t3", "t4", "t5", "t6", "a6", "a7"];
    let kept = kept.map(|reg| format!("add a0, a0, {reg}")).join("; ");
    let (bare, sum) = summing(&kept, &sum_in("a5"));
    assert!(*rewrite(&bare, sum, u64::MAX).unwrap().bytes == *bare.bytes);
    let saving = |total| {
        let rest = sum_in(total).replace("c.jr", "ld s7, 0(sp); addi sp, sp, 16; c.jr");
        summing(&kept, &format!("addi sp, sp, -16; sd s7, 0(sp); {rest}")).0
    };
    let old = saving("a5");
    assert!(rewrite(&old, sum, u64::MAX).unwrap().bytes == patched(&old, &saving("s7")));
}

#[test]
fn a_value_in_ra_is_an_obstacle_only_if_it_is_returned_to() {
    let left_alone = |code: &str| {
        let (image, sum) = summing("", code);
        rewrite(&image, sum, u64::MAX).unwrap().left_alone.len()
    };
    assert_eq!(left_alone("sd ra, -8(sp); xor ra, a0, a1; add a0, a0, ra; ld ra, -8(sp); ret"), 0);
    assert_eq!(left_alone("xor ra, a0, a1; beqz a0, 1f; ld ra, -8(sp); 1: ret"), 1);
    assert_eq!(left_alone("addi ra, ra, 4; ret"), 1);
    assert_eq!(left_alone("li a7, 93; ecall"), 0, "an exit may end the code");
}

#[test]
fn a_damaged_file_is_refused_or_rewritten_soundly() {
    let bytes = std::fs::read(repository("guest/elf/fir.rv32")).unwrap();
    let mut rewritten = 0;
    for seed in seeds(100) {
        let damaged = mutate(&bytes, &mut Random::new(seed, 0), bytes.len());
        let Ok(image) = Image::parse("fir", damaged.into()) else { continue };
        if let Ok(rewriting) = rewrite(&image, 0, u64::MAX) {
            assert_eq!(verify(&image, &rewriting.bytes), Ok(()), "seed {seed}");
            rewritten += 1;
        }
    }
    assert!(rewritten > 0);
}
