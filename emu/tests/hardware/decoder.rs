//! The decoder against a second opinion, and against the manual's reserved encodings.

use frugal_emu::isa::{Insn, Kind, Reg, Xlen, decode};
use frugal_emu::random::Random;
use riscv_decode::Instruction as Theirs;

fn destination(number: u32) -> Reg {
    if number == 0 { Reg::SINK } else { Reg::x(number) }
}

fn signed(value: u32, bits: u32) -> i32 {
    (value << (32 - bits)) as i32 >> (32 - bits)
}

/// Whether our operands are theirs, for the formats that have scattered immediates and the rest.
fn same_operands(ours: Insn, theirs: Theirs) -> Option<bool> {
    use Theirs::*;
    Some(match theirs {
        Jal(j) => (ours.rd, ours.imm) == (destination(j.rd()), signed(j.imm(), 21)),
        Auipc(u) => (ours.rd, ours.imm) == (destination(u.rd()), u.imm() as i32),
        Beq(b) | Bne(b) | Blt(b) | Bge(b) | Bltu(b) | Bgeu(b) => {
            (ours.rs1, ours.rs2, ours.imm)
                == (Reg::x(b.rs1()), Reg::x(b.rs2()), signed(b.imm(), 13))
        }
        Sb(s) | Sh(s) | Sw(s) | Sd(s) => {
            (ours.rs1, ours.rs2, ours.imm)
                == (Reg::x(s.rs1()), Reg::x(s.rs2()), signed(s.imm(), 12))
        }
        Lb(i) | Lh(i) | Lw(i) | Ld(i) | Lbu(i) | Lhu(i) | Lwu(i) | Addi(i) | Sltiu(i) | Xori(i)
        | Ori(i) | Andi(i) | Addiw(i) => {
            (ours.rd, ours.rs1, ours.imm)
                == (destination(i.rd()), Reg::x(i.rs1()), signed(i.imm(), 12))
        }
        Add(r) | Sub(r) | Sll(r) | Slt(r) | Sltu(r) | Xor(r) | Srl(r) | Sra(r) | Or(r) | And(r)
        | Mul(r) | Mulh(r) | Div(r) | Remu(r) | Addw(r) | Sraw(r) | Divuw(r) => {
            (ours.rd, ours.rs1, ours.rs2) == (destination(r.rd()), Reg::x(r.rs1()), Reg::x(r.rs2()))
        }
        _ => return None,
    })
}

#[test]
fn names_and_operands_agree_with_riscv_decode() {
    let (mut random, mut compared) = (Random::new(1, 0), std::collections::BTreeSet::new());
    for bits in (0..400_000).map(|_| random.draw() as u32 | 3) {
        let (ours, Ok(theirs)) = (decode(bits, Xlen::Rv64), riscv_decode::decode(bits)) else {
            continue;
        };
        if let Some(same) = same_operands(ours, theirs) {
            let name = format!("{:?}", ours.kind);
            assert!(
                same && format!("{theirs:?}").starts_with(&format!("{name}(")),
                "{bits:#x}: {ours:?}, {theirs:?}"
            );
            compared.insert(name);
        }
    }
    assert_eq!(compared.len(), 42);
}

#[test]
fn reserved_and_privileged_encodings_are_illegal() {
    let everywhere = [
        (0x0000, "all zeros"),
        (0x0004, "c.addi4spn with no offset"),
        (0x6101, "c.addi16sp with no offset"),
        (0x6281, "c.lui with no immediate"),
        (0x4002, "c.lwsp to x0"),
        (0x8002, "c.jr x0"),
        (0xffff_ffff, "all ones"),
        (0x3020_0073, "mret"),
        (0x1200_0073, "sfence.vma"),
        (0x1800_2573, "csrr a0, satp"),
        (0xc005_1073, "csrw cycle, a0"),
        (0x1015_252f, "lr.w with rs2"),
        (0x0000_5053, "fadd.s with rounding mode 5"),
    ];
    let on_rv32 = [
        (0x0005_3503, "ld"),
        (0x0205_1513, "slli by 32"),
        (0x0005_051b, "addiw"),
        (0x0005_352f, "amoadd.d"),
        (0x1502, "c.slli by 32"),
    ];
    for (bits, what) in everywhere {
        assert_eq!(
            [Xlen::Rv32, Xlen::Rv64].map(|xlen| decode(bits, xlen).kind),
            [Kind::Illegal; 2],
            "{what}"
        );
    }
    for (bits, what) in on_rv32 {
        assert_eq!(
            [Xlen::Rv32, Xlen::Rv64].map(|xlen| decode(bits, xlen).kind == Kind::Illegal),
            [true, false],
            "{what}"
        );
    }
    assert_eq!(
        [Xlen::Rv32, Xlen::Rv64].map(|xlen| decode(0xc800_2573, xlen).kind),
        [Kind::ReadCounter, Kind::Illegal],
        "rdcycleh"
    );
}
