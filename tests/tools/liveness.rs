//! Control flow and live registers, against sets that are worked out by hand.

use std::path::{Path, PathBuf};

use frugal_emu::isa::{Operands, Registers, Xlen};
use frugal_emu::random::Random;
use frugal_kernel::image::Image;
use frugal_toolchain::flow::{Control, Flow};
use frugal_toolchain::liveness::{Liveness, live_sets};

use crate::common::{Target, build_text, mutate, seeds, symbol};

/// A dot product, whose seven instructions begin at `f`.
pub const PRODUCT: &str = "
    f: lw t0, 0(a1); lw t1, 0(a2); mul t0, t0, t1; add a0, a0, t0; addi a1, a1, 4; addi a2, a2, 4
    last: bne a1, a3, f; ret";
/// Reads nothing but `a0`.
pub const EXIT: &str =
    "li a1, 0; li a2, 0; li a3, 0; li a4, 0; li a5, 0; li a7, 93; ecall; 9: j 9b";

pub fn assemble(text: &str, target: Target) -> PathBuf {
    build_text("live.s", &format!(".globl _start\n_start:\n{text}\n"), target, &[])
}

fn image(program: &Path) -> Image {
    Image::parse("program", std::fs::read(program).unwrap().into()).unwrap()
}

/// What is live at `label` and at the instructions after it, on both widths alike.
fn live(text: &str, label: &str, count: usize) -> Vec<Registers> {
    let [wide, narrow] = [Target::Bare64, Target::Bare32].map(|target| {
        let program = assemble(text, target);
        let flow = Flow::new(&image(&program)).unwrap();
        let (liveness, first) = (Liveness::new(&flow), flow.find(symbol(&program, label)).unwrap());
        (first..first + count).map(|index| liveness.before(index)).collect::<Vec<_>>()
    });
    assert_eq!(wide, narrow);
    wide
}

fn names(text: &str, label: &str) -> String {
    (live(text, label, 1)[0] - Registers::FIXED).into()
}

#[test]
fn an_instruction_names_only_the_registers_that_it_uses() {
    let cases = [
        (0x6ac5_f543, "fa1 fa2 fa3", "fa0"), // fmadd.d
        (0x5a05_f553, "fa1", "fa0"),         // fsqrt.d
        (0xc205_9553, "fa1", "a0"),          // fcvt.w.d
        (0x0015_d573, "", "a0"),             // csrrwi a0, fflags, 11
        (0x0005_8537, "", "a0"),             // lui, with a1 where rs1 would be
        (0x00a5_b427, "a1 fa0", ""),         // fsd, with s0 where rd would be
        (0x1005_a52f, "a1", "a0"),           // lr.w
        (0x6005_9513, "a1", "a0"),           // clz
        (0xe406, "ra sp", ""),               // c.sdsp
        (0x9782, "a5", "ra"),                // c.jalr
    ];
    for (bits, reads, writes) in cases {
        let operands = Operands::of(bits, Xlen::Rv64);
        assert_eq!(
            [operands.reads(), operands.writes()].map(String::from),
            [reads, writes],
            "{bits:#x}"
        );
    }
}

#[test]
fn a_loop_keeps_what_its_callers_need() {
    let known = format!("call f; {EXIT}; {PRODUCT}");
    let unknown = format!("{known}; .data; .balign 4; .word f");
    for (text, counts, point, block) in [
        (known, [8, 9, 10, 9, 8, 8, 8], 0x3c1e, 0x3c7e),
        (unknown, [20, 21, 22, 21, 20, 20, 20], 0x0ffc_3f1e, 0x0ffc_3f7e),
    ] {
        let sets: Vec<_> =
            live(&text, "f", 7).into_iter().map(|it| it & Registers::INTEGER).collect();
        assert_eq!(sets.iter().map(|it| it.count()).collect::<Vec<_>>(), counts);
        assert_eq!(
            [sets[0].bits(), sets.iter().fold(0, |all, it| all | it.bits())],
            [point, block]
        );
    }
}

#[test]
fn a_direct_call_assumes_no_convention_and_an_indirect_one_the_whole_of_it() {
    // t3 is an argument, t4 is kept across the call, and only one path writes t5.
    let text = format!(
        "call f; add a0, t4, t5; add a0, a0, t6; {EXIT}
         f: li t6, 1; beqz t3, 1f; li t5, 2; 1: mv t0, ra; jal t1, 2f; 2: call g; jr t0
         g: ret"
    );
    assert_eq!(names(&text, "_start"), "t3 t4 t5");
    assert_eq!(names(&text, "g"), "ra t0 t4 t5 t6");
    let forged = format!("call f; {EXIT}; f: lla ra, 1f; ret; 1: mv a0, t5; {EXIT}");
    assert!(names(&forged, "_start").contains("t5"));
    let indirect = live(&format!("jalr t3; {EXIT}"), "_start", 1)[0];
    assert_eq!(indirect.bits(), 0x0fff_ff00_1fff_ff9c);
}

#[test]
fn what_cannot_be_known_is_all_live() {
    let switch = |guard: &str, section: &str| {
        format!(
            "addi sp, sp, -16; li t1, 1; {guard}; lla t1, table; slli a0, a0, 2; add a0, a0, t1
             lw a0, (a0); add a0, a0, t1; jump: jr a0
             one: mv a0, s1; j out; two: mv a0, s2; out: {EXIT}
             .section {section}; .balign 4; table: .word one - table, two - table"
        )
    };
    assert_eq!(names(&switch("bgtu a0, t1, out", ".rodata"), "jump"), "s1 a0 s2");
    let unknown = [
        switch("nop", ".rodata"),
        switch("bgtu a0, t1, out", ".data"),
        format!("jump: nop; .word 0xffffffff; {EXIT}"),
        format!("jump: j 1f + 2; 1: lui a0, 0x12345; {EXIT}"),
    ];
    for text in unknown {
        assert_eq!(live(&text, "jump", 1), [Registers::ALL], "{text}");
    }
    let writable =
        build_text("live.s", ".globl _start\n_start: ret\n", Target::Bare64, &["-Wl,-N"]);
    assert_eq!(Flow::new(&image(&writable)).err(), Some("its code is writable"));
}

#[test]
fn an_index_that_is_cut_out_by_shifts_bounds_a_table_on_both_widths() {
    for (target, left, right) in [(Target::Bare32, 31, 29), (Target::Bare64, 63, 61)] {
        let text = format!(
            "addi sp, sp, -16; slli a0, a0, {left}; srli a0, a0, {right}; lla t1, table
             add a0, a0, t1; lw a0, (a0); jump: jr a0; one: nop; two: {EXIT}
             .section .rodata; .balign 4; table: .word one, two, _start"
        );
        let program = assemble(&text, target);
        let flow = Flow::new(&image(&program)).unwrap();
        let at = |label| flow.find(symbol(&program, label)).unwrap();
        assert_eq!(
            flow.instructions[at("jump")].control,
            Control::Table(vec![at("one"), at("two")])
        );
    }
}

#[test]
fn a_table_is_found_in_the_far_half_of_an_rv32_address_space() {
    let text = format!(
        ".globl _start\n_start: lui t0, %hi(table); addi t0, t0, %lo(table); call f; li a0, 0; {EXIT}
         f: ret; .data; .balign 4; table: .word _start - table, f - table\n"
    );
    let program = build_text("live.s", &text, Target::Bare32, &["-Wl,-Tdata=0x90000000"]);
    let flow = Flow::new(&image(&program)).unwrap();
    let f = flow.instructions[flow.find(symbol(&program, "f")).unwrap()].function;
    assert!(flow.functions[f].has_unknown_callers);
}

#[test]
fn a_function_is_found_however_its_address_is_kept() {
    let program = |data: &str| {
        format!("lla t0, table; call f; li a0, 0; {EXIT}; f: ret; .data; .balign 4; table: {data}")
    };
    assert_eq!(names(&program(".word 0"), "f"), "ra");
    for data in [".byte 0; .4byte f", ".word _start - table, f - table", ".word 1, f - ."] {
        assert!(names(&program(data), "f").contains("s1 a0"), "{data}");
    }
}

#[test]
fn a_jump_after_an_epilogue_may_stay_in_its_function() {
    let text = format!("addi sp, sp, -16; addi sp, sp, 16; jump: jr a0; mv a0, t4; {EXIT}");
    assert!(names(&text, "jump").contains("t4"));
}

#[test]
fn a_compilers_switch_is_resolved_to_its_cases() {
    let cases: String =
        (0..9).map(|n| format!("case {n}: total += {n} * total; sink = {n}; break;")).collect();
    let text = format!(
        "volatile int sink;
         int main(int count, char **words) {{
             int total = count;
             for (char *at = *words; *at; at++) switch (*at - 'a') {{ {cases} }}
             return total;
         }}"
    );
    for target in [Target::Glibc, Target::GlibcDynamic, Target::Musl32] {
        let program = build_text("switch.c", &text, target, &[]);
        let flow = Flow::new(&image(&program)).unwrap();
        let main = flow.instructions[flow.find(symbol(&program, "main")).unwrap()].function;
        let body = &flow.instructions[flow.functions[main].instructions.clone()];
        assert!(
            body.iter().any(|it| matches!(&it.control, Control::Table(to) if to.len() == 9)),
            "{target:?}"
        );
    }
}

#[test]
fn a_damaged_file_is_analysed_or_refused() {
    let bytes = std::fs::read(crate::common::repository("guest/elf/mixed.rv64")).unwrap();
    let mut analysed = 0;
    for seed in seeds(300) {
        let damaged = mutate(
            &bytes,
            &mut Random::new(seed, 9),
            if seed % 2 == 0 { 8192 } else { bytes.len() },
        );
        if let Ok(image) = Image::parse("damaged", damaged.into()) {
            let sets = live_sets(&image);
            assert!(sets.values().all(|&(_, live)| (Registers::FIXED - live).is_empty()));
            analysed += usize::from(!sets.is_empty());
        }
    }
    assert!(analysed > 0);
}
