//! Images that cannot be booted, and guests that get nowhere or do anything at all.

use frugal_emu::random::Random;

use crate::assemble;
use crate::common::{Folder, Target, mutate, repository, seeds};

#[test]
fn an_image_that_has_no_place_is_refused_with_the_cause() {
    let folder = Folder::new();
    folder.write("small", [0x13; 4096]);
    folder.write("large", vec![0x13; 3 << 20]);
    folder.write("empty", "");
    folder.write("odd", [0; 1000]);
    folder.write("packed", b"\x1f\x8b\x08....");
    folder.write("qcow", b"QFI\xfb".repeat(128));
    folder.write(
        "linux",
        [&[0; 0x10][..], &(64u64 << 20).to_le_bytes(), &[0; 0x20], b"RSC\x05"].concat(),
    );
    folder.write("program", std::fs::read(repository("guest/elf/fir.rv64")).unwrap());
    let cases = [
        (
            "--kernel large --memory 2M",
            "large: it needs 0x80000000 to 0x80300000, and does not fit in RAM",
        ),
        ("--kernel linux --bios small --memory 32M", "linux: it needs 0x80200000 to 0x84200000"),
        ("--kernel small --initrd large --memory 3M", "large does not fit in 3M of RAM"),
        ("--kernel small --bios large", "small: at 0x80200000 to 0x80201000, it overlaps large"),
        ("--kernel example-kernel --bios small", "overlaps small"),
        (
            "--kernel example-kernel.rv32 --bios example-kernel",
            "it is for RV32, and the machine is RV64",
        ),
        ("--kernel program", "below RAM"),
        ("--kernel linux", "needs firmware"),
        ("--kernel packed", "compressed"),
        ("--kernel empty", "empty"),
        ("--kernel absent", "absent: "),
        ("--kernel small --symbols small", "not an ELF file"),
        ("--kernel small --disk odd", "512-byte sectors"),
        ("--kernel small --disk qcow", "qcow2"),
        ("--kernel small --disk .", "folder"),
        ("--kernel small --dir absent", "absent: "),
        ("--kernel small --contention", "kernel model"),
    ];
    for (options, cause) in cases {
        folder.frugal(&format!("boot {options}"), "", "").refused(&[cause]);
    }
}

#[test]
fn a_guest_that_can_get_no_further_is_told_why() {
    let cases = [
        (
            "nop; unimp",
            &[
                "trap loop with no handler",
                "illegal instruction",
                "pc 0x80000002 in _start",
                "mtvec leads to 0x0",
            ][..],
        ),
        (
            "lla t0, 1f; csrw mtvec, t0; lw a0, 8(zero); .balign 4; 1: .word 0",
            &["load access fault (0x8) in machine mode", "which traps too"],
        ),
        ("1: wfi; j 1b", &["every core waits in wfi, with no timer set"]),
        ("li t0, 0x10000001; li t1, 1; sb t1, (t0); 1: wfi; j 1b", &["standard input has ended"]),
    ];
    for (text, phrases) in cases {
        for target in [Target::Bare64, Target::Bare32] {
            let (run, result) = Folder::new().boot("--cores 2", assemble(text, target), b"");
            run.ended_with(124).said(phrases);
            assert_eq!(result.text("ending"), "deadlock");
        }
    }
}

/// Its handler skips the instruction, refreshes the registers with likely values, and wanders
/// between the modes. What follows is random.
const WANDERER: &str = "
    lla t0, handler; csrw mtvec, t0; li t0, -1; csrw pmpaddr0, t0; csrwi pmpcfg0, 0x1f; j code
    .balign 4; handler:
    csrr t0, mscratch; addi t0, t0, 4; csrw mscratch, t0
    li t2, 0x1ffc; and t1, t0, t2; lla t2, code; add t1, t1, t2; csrw mepc, t1
    csrw mie, zero; li t1, 0x6000; csrs mstatus, t1; li t1, 0x21800; csrc mstatus, t1
    andi t1, t0, 0x300; slli t1, t1, 3; csrs mstatus, t1
    li s0, 0x10001000; li s1, 0x2004000; li a2, 0xc200000; li a3, 0x10000000; lla a4, code; li a5, 0x200bff8
    mret
    .balign 4; code:";

#[test]
fn random_system_code_runs_alike_on_both_paths() {
    let csrs = [
        0x100, 0x104, 0x105, 0x141, 0x144, 0x14d, 0x180, 0x300, 0x302, 0x303, 0x304, 0x30a, 0x320,
        0x344, 0x3a0, 0x3b1, 0xb00, 0xb02, 0xc01,
    ];
    for seed in seeds(16) {
        let (folder, mut random) = (Folder::new(), Random::new(seed, 5));
        let words = (0..2048).map(|_| {
            let (dice, bits) = (random.draw() >> 8, random.draw() as u32);
            let base = (8 + (bits >> 15 & 7)) << 15;
            match dice % 10 {
                0 | 1 => csrs[dice as usize / 10 % csrs.len()] << 20 | bits & 0xfff80 | 0x73,
                2 | 3 => (0x5c0 + (bits >> 27)) << 20 | bits & 0xf8000 | 0x1073,
                4 | 5 => bits & 0x0b00_0000 | bits & 0x01f0_0e00 | base | 0x2023,
                6 => bits & 0x0fc0_3f80 | base | 0x03,
                7 => [0x1020_0073, 0x3020_0073, 0x1200_0073 | bits & 0x01ff_8000, 0x73]
                    [dice as usize / 10 % 4],
                8 => bits & !0x7f | 0x13,
                _ => bits,
            }
        });
        let text: String = words.map(|word| format!("\n.word {word}")).collect();
        let program = assemble(
            &[WANDERER, &text].concat(),
            [Target::Bare64, Target::Bare32][seed as usize % 2],
        );
        folder.write("disk", [0; 4096]);
        let with =
            ["dtt+dynamic-tags", "arithmetic-translation+static-tags"][seed as usize / 2 % 2];
        let [fast, plain] = [true, false].map(|shortcuts| {
            let options = format!("--cores 2 --memory 1M --disk disk --has-drivers --with {with} --max-instructions 100000");
            folder.boot(&format!("{options} --set shortcuts={shortcuts}"), &program, b"").1
        });
        assert!(fast.counter("hart.exceptions") > 0, "seed {seed}");
        assert_eq!(
            [&fast.0["counters"], &fast.0["cycles"]],
            [&plain.0["counters"], &plain.0["cycles"]],
            "seed {seed}"
        );
    }
}

#[test]
fn damaged_kernels_are_refused_or_booted() {
    for seed in seeds(60) {
        let name =
            ["guest/elf/example-kernel.rv64", "guest/elf/example-kernel.rv32"][seed as usize % 2];
        let (folder, elf) = (Folder::new(), std::fs::read(repository(name)).unwrap());
        folder.write(
            "kernel",
            mutate(&elf, &mut Random::new(seed, 6), if seed % 3 == 0 { usize::MAX } else { 300 }),
        );
        let run = folder.frugal(
            "boot -q --kernel kernel --symbols kernel --max-instructions 50000 --json result.json",
            "",
            "",
        );
        assert!(folder.path("result.json").exists() || run.status == 125, "seed {seed}: {run:?}");
    }
}

const POWER_OFF: &str = "li t0, 0x100000; li t1, 0x5555; sw t1, (t0); 9: j 9b";

#[test]
fn a_trap_loop_does_not_end_a_run_that_can_go_on() {
    let watchdog = format!(
        "lla t0, 2f; csrw mtvec, t0; li t0, -1; csrw pmpaddr0, t0; csrwi pmpcfg0, 31; csrwi medeleg, 4
         lla t0, 1f; csrw stvec, t0; csrw mepc, t0; li t0, 0x2004000; li t1, 1000; sd t1, (t0)
         li t1, 128; csrw mie, t1; li t0, 0x800; csrs mstatus, t0; mret
         .balign 4; 1: unimp; .balign 4; 2: {POWER_OFF}"
    );
    let parked = format!(
        "lla t0, 1f; csrw mtvec, t0; bnez a0, 1f; li t2, 100000; 2: addi t2, t2, -1; bnez t2, 2b
         {POWER_OFF}; .balign 4; 1: unimp"
    );
    for (text, cores) in [(watchdog, 1), (parked, 2)] {
        let (folder, kernel) = (Folder::new(), assemble(&text, Target::Bare64));
        crate::qemu(&folder, true, &format!("-smp {cores}"), &kernel, b"").succeeded();
        let (run, _) = folder.boot(&format!("--cores {cores}"), kernel, b"");
        run.succeeded().said(&["is in a trap loop"]);
    }
}

#[test]
fn drivers_that_lean_on_how_qemu_behaves_work() {
    // It prints while it polls.
    let heartbeat = format!(
        "li s0, 0x10000000; 1: lbu t0, 5(s0); sb zero, (s0); lbu t0, 5(s0); andi t0, t0, 1; beqz t0, 1b
         {POWER_OFF}"
    );
    // Its handler never asks the port why it interrupted.
    let incurious = format!(
        "lla t0, 1f; csrw mtvec, t0; li t0, 0xc000028; li t1, 1; sw t1, (t0); li t0, 0xc002000
         li t1, 0x400; sw t1, (t0); li t0, 0x800; csrw mie, t0; li t0, 0x10000001; li t1, 2; sb t1, (t0)
         csrsi mstatus, 8; 2: beqz s1, 2b; {POWER_OFF}
         .balign 4; 1: li s0, 0xc200004; lw s1, (s0); sw s1, (s0); mret"
    );
    for text in [heartbeat, incurious] {
        // The linker puts the file's headers below RAM.
        let (source, flags) =
            (format!(".globl _start\n_start:\n{text}\n"), "-Wl,-Ttext=0x80000000,--build-id=none");
        let (folder, kernel) =
            (Folder::new(), crate::build_text("start.s", &source, Target::Bare64, &[flags]));
        crate::qemu(&folder, true, "", &kernel, b"x").succeeded();
        folder.boot("--max-instructions 1e7", kernel, b"x").0.succeeded();
    }
}

#[test]
fn half_of_tohost_is_no_request_until_the_other_half_fails_to_come() {
    let text = "lla t0, tohost; li t1, 'a'; li t2, 0x01010000; sw t1, (t0); j 1f; 1: sw t2, 4(t0)
        2: lw t1, (t0); bnez t1, 2b; li t1, 7; sw t1, (t0); 3: j 3b
        .data; .balign 8; .globl tohost; tohost: .dword 0; .size tohost, 8";
    let (run, result) = Folder::new().boot("", assemble(text, Target::Bare32), b"");
    assert!(result.number("instructions") < 200);
    assert_eq!(run.ended_with(3).stdout, "a");
}

#[test]
fn nothing_but_the_disk_changes_its_image() {
    let source = "#include <stdio.h>
        int main(void) { return fopen(\"disk\", \"w\") || !remove(\"disk\") || !fopen(\"new\", \"w\"); }";
    let (folder, kernel) =
        (Folder::new(), crate::build_text("d.c", source, Target::Firmware64, &[]));
    let image = "x".repeat(512);
    std::fs::write(folder.path("disk"), &image).unwrap();
    folder.boot("--disk disk", &kernel, b"").0.succeeded();
    for option in ["--json", "--dump-dtb"] {
        let words = format!("boot --disk disk {option} ./disk --kernel");
        folder.frugal(&words, &kernel, "").refused(&["would be lost"]);
    }
    assert_eq!(folder.read("disk"), image);
}

#[test]
fn an_access_that_is_not_translated_uses_no_tlb_under_any_mechanism() {
    let text = format!(
        "auipc s0, 1; li t2, 99; 1: lw t0, (s0); addi t2, t2, -1; bnez t2, 1b; {POWER_OFF}"
    );
    let (run, result) = Folder::new().boot(
        "--with static-tags --has-drivers",
        assemble(&text, Target::Bare64),
        b"",
    );
    run.succeeded();
    assert_eq!([result.counter("l1d.reads"), result.counter("dtlb.lookups")], [99, 0]);
}
