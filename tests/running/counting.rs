//! Counts and energies against arithmetic by hand.

use std::path::PathBuf;

use crate::common::{Folder, Measured, Target, build_text, measure, symbol};

const PARTS: [&str; 10] = [
    "core",
    "fetch_translation",
    "data_translation",
    "tags",
    "data",
    "snoop",
    "network",
    "memory",
    "kernel",
    "leakage",
];

/// Makes `rounds` passes of `count` accesses, `stride` bytes apart, after a pass that is not
/// counted. Each iteration also has a load that always hits. The loop lies in one cache line.
fn strider(target: Target, access: &str, [stride, count, rounds]: [u64; 3]) -> PathBuf {
    let text = format!(
        ".option norvc
        .globl _start, strider, steady
        _start: li s0, 1
                call passes
                li s0, {rounds}
                slti zero, zero, 1
                call passes
                slti zero, zero, 2
                li a0, 0
                li a7, 93
                ecall
        .balign 64
        passes: la a0, array
                la a3, cell
                li a1, {count}
                lui a2, %hi({stride})
                addi a2, a2, %lo({stride})
                nop
        strider: {access} t0, 0(a0)
        steady: lw t1, 0(a3)
                add a0, a0, a2
                addi a1, a1, -1
                bnez a1, strider
                addi s0, s0, -1
                bnez s0, passes
                ret
        .bss
        .balign 4096
        .skip 2048
        cell: .skip 2048
        array: .skip 1 << 20"
    );
    build_text("strider.S", &text, target, &[])
}

fn counts<const N: usize>(result: &Measured, names: [&str; N]) -> [u64; N] {
    names.map(|name| result.counter(name))
}

/// 100 pages in turn never fit in 64 entries, and 100 lines of one set never fit in 4 ways.
#[test]
fn one_striding_load_owns_its_misses() {
    for (target, levels) in [(Target::Bare64, 3), (Target::Bare32, 2)] {
        let program = strider(target, "lw", [4096, 100, 7]);
        let result = measure("", &program, "");
        let names = [
            "dtlb.lookups",
            "dtlb.misses",
            "dtlb.walk_reads",
            "l1d.accesses",
            "l1d.misses",
            "snoop.probes",
        ];
        let [strider, steady] =
            ["strider", "steady"].map(|name| result.site(symbol(&program, name)));
        assert_eq!(counts(&strider, names), [700, 700, 700 * levels, 700, 700, 700 * 3]);
        assert_eq!(counts(&steady, names), [700, 0, 0, 700, 0, 0]);
        assert_eq!(counts(&result, names), [1400, 700, 700 * levels, 1400, 700, 700 * 3]);
        assert_eq!([strider.number("executed"), steady.number("executed")], [700, 700]);
        // `call` is two instructions, a pass has 8 before its loop and 2 after; `ret`; the end mark.
        assert_eq!(result.number("instructions"), 2 + 7 * (8 + 5 * 100 + 2) + 1 + 1);
        assert!(strider.energy("data_translation") > 10.0 * steady.energy("data_translation"));
    }
}

#[test]
fn a_working_set_misses_only_once_it_is_too_large() {
    let misses = |options: &str, shape| {
        counts(
            &measure(options, strider(Target::Bare64, "lw", shape), ""),
            ["dtlb.misses", "l1d.misses"],
        )
    };
    // With the steady load's page, 63 pages fill the TLB exactly.
    assert_eq!(misses("", [4096, 63, 5]), [0, 5 * 63]);
    assert_eq!(misses("", [4096, 64, 5]), [5 * 64, 5 * 64]);
    assert_eq!(misses("", [4096, 4, 5]), [0, 0]);
    assert_eq!(misses("--set l1d.ways=2 --set l1d.size=8K", [4096, 4, 5]), [0, 5 * 4]);
    // 32K in words: one miss a line, however long the line is.
    assert_eq!(misses("", [4, 8192, 2]), [0, 2 * 1024]);
    assert_eq!(misses("--set l1d.line=64", [4, 8192, 2]), [0, 2 * 512]);
    assert_eq!(misses("--set l1d.size=64K", [4, 8192, 2]), [0, 0]);
}

#[test]
fn stores_are_written_back_or_through() {
    let (program, names) = (
        strider(Target::Bare64, "sw", [4, 8192, 2]),
        ["l1d.misses", "l1d.fills", "l1d.writebacks", "bus.write_throughs", "l1d.writes"],
    );
    assert_eq!(counts(&measure("", &program, ""), names), [2048, 2048, 2048, 0, 16384]);
    assert_eq!(
        counts(&measure("--set l1d.write=through", &program, ""), names),
        [16384, 0, 0, 16384, 0]
    );
}

/// The array misses in the L1 once a line, and always hits in the L2.
#[test]
fn cycles_are_instructions_plus_their_latencies() {
    let program = strider(Target::Bare64, "lw", [32, 1024, 3]);
    let (instructions, taken) = (2 + 3 * (8 + 5 * 1024 + 2) + 2, 1 + 3 * 1023 + 2 + 1);
    for (options, branch, miss) in
        [("", 1, 4 + 8), ("--set latency.l2=20 --set latency.taken_branch=3", 3, 4 + 20)]
    {
        for clock in ["cycles", "instructions"] {
            let result = measure(&format!("{options} --set clock={clock}"), &program, "");
            assert_eq!(counts(&result, ["l1i.misses", "l2.misses"]), [0, 0]);
            assert_eq!(
                result.number("cycles"),
                instructions + taken * branch + 3 * 1024 * miss,
                "{options} {clock}"
            );
        }
    }
}

#[test]
fn twice_the_work_takes_twice_the_joules() {
    let [once, twice] =
        [100, 200].map(|rounds| measure("", strider(Target::Bare64, "sw", [36, 1500, rounds]), ""));
    for part in PARTS.into_iter().chain(["total"]).filter(|part| *part != "kernel") {
        assert!((twice.energy(part) / once.energy(part) - 2.0).abs() < 0.01, "{part}");
    }
}

#[test]
fn energy_is_counts_times_a_users_prices() {
    let folder = Folder::new();
    folder.write(
        "mine.toml",
        "format = 1\nname = 'mine'\nbase = '45nm'\n[events]\n'dtlb.lookups' = { value = 2.5 }",
    );
    let program = strider(Target::Bare64, "lw", [4, 100, 10]);
    let (_, result) = folder.measure("--prices mine.toml", &program, "");
    assert_eq!(result.energy("data_translation"), 2.5 * 2000.0);
    assert_eq!(result.site(symbol(&program, "strider")).energy("data_translation"), 2.5 * 1000.0);
    let seconds = result.number("cycles") as f64 / 500e6;
    let joules = result.0["prices"]["leakage_mw"].as_f64().unwrap() * 1e-3 * seconds;
    assert!((result.energy("leakage") * 1e-12 / joules - 1.0).abs() < 1e-9);
}

#[test]
fn parts_and_sites_sum_to_the_total() {
    let close = |a: f64, b: f64| (a - b).abs() <= 1e-9 * b;
    for options in ["--with dtt", "--roi six_step_fft"] {
        let result = measure(options, "fft", "");
        let sites = result.list("sites");
        for whole in sites.iter().chain([&result]) {
            assert!(close(
                PARTS.iter().map(|part| whole.energy(part)).sum(),
                whole.energy("total")
            ));
        }
        for part in PARTS {
            assert!(
                result.energy(part) > 0.0
                    && close(sites.iter().map(|site| site.energy(part)).sum(), result.energy(part)),
                "{part}"
            );
        }
        assert_eq!(
            sites.iter().map(|site| site.number("executed")).sum::<u64>(),
            result.number("instructions")
        );
        let mut priced = result.energy("leakage");
        for (name, count) in result.0["counters"].as_object().unwrap() {
            assert_eq!(
                sites.iter().map(|site| site.counter(name)).sum::<u64>(),
                count.as_u64().unwrap(),
                "{name}"
            );
            let parts = result.0["prices"]["event_pj"][name].as_object();
            priced += parts
                .into_iter()
                .flatten()
                .map(|(_, each)| each.as_f64().unwrap() * count.as_f64().unwrap())
                .sum::<f64>();
        }
        assert!(close(priced, result.energy("total")), "the recorded prices give the total again");
    }
}

/// With one core that never sleeps, every cycle is an instruction's, a stall's or the kernel's.
#[test]
fn every_cycle_is_accounted_for() {
    let result = measure("--cores 1 --with dtt", "dct", "");
    let [stalls, kernel] = counts(&result, ["core.stall_cycles", "kernel.instructions"]);
    assert_eq!(result.number("cycles"), result.number("instructions") + stalls + kernel);
}

#[test]
fn a_function_of_interest_limits_every_counter() {
    let source = "volatile int cell;
        __attribute__((noinline)) void inner(int n) { while (n--) cell = n; }
        __attribute__((noinline)) void wanted(int depth) { if (depth) wanted(depth - 1); inner(100); cell = 0; }
        int main(void) { inner(5000); wanted(2); inner(5000); wanted(0); return 0; }";
    for target in [Target::Glibc, Target::GlibcDynamic, Target::Musl32] {
        let result = measure(
            "--roi wanted",
            build_text("interest.c", source, target, &["-fomit-frame-pointer"]),
            "",
        );
        let sites = result.list("sites");
        let stores = |function| {
            sites
                .iter()
                .filter(|site| site.text("function") == function)
                .map(|site| site.counter("core.stores"))
                .sum::<u64>()
        };
        assert_eq!(stores("inner"), 400, "{target:?}");
        assert!(
            sites
                .iter()
                .all(|site| ["inner", "wanted", "[leakage]"].contains(&site.text("function"))),
            "{target:?}"
        );
        assert_eq!(
            result.number("cycles"),
            result.number("instructions") + result.counter("core.stall_cycles")
        );
    }
}

#[test]
fn marks_from_the_header_limit_the_counts_unless_they_are_ignored() {
    let source = "#include <frugal.h>
        volatile int cell;
        int main(void) {
            for (int n = 0; n < 3; n++) { cell = 1; frugal_roi_begin(); cell = 2; cell = 3; frugal_roi_end(); }
            return 0;
        }";
    let program = build_text("marks.c", source, Target::Glibc, &[]);
    assert_eq!(counts(&measure("", &program, ""), ["core.stores", "kernel.syscalls"]), [6, 0]);
    assert!(measure("--no-roi", &program, "").counter("kernel.syscalls") > 0);
}

#[test]
fn the_limit_on_instructions_is_exact_and_the_result_is_still_written() {
    for most in [0, 1, 4097, 1_000_003] {
        let (run, result) = Folder::new().measure(&format!("--max-instructions {most}"), "fft", "");
        run.ended_with(124).said(&[&format!("limit of {most} instructions")]);
        assert_eq!((result.number("instructions"), result.text("ending")), (most, "limit"));
    }
}

#[test]
fn the_counter_registers_count() {
    let source = ".globl _start
        _start: rdinstret a1; rdcycle a2; nop; nop; mul a0, a0, a0; rdcycle a4; rdinstret a3
                sub a1, a3, a1; sub a2, a4, a2; slli a1, a1, 4; add a0, a1, a2; li a7, 93; ecall";
    let program = build_text("counters.S", &format!(".balign 64\n{source}"), Target::Bare64, &[]);
    // Six instructions lie between the two reads of `instret`. Four lie between those of `cycle`,
    // and the multiplication takes two cycles more.
    Folder::new().frugal("run -q", &program, "").ended_with(6 * 16 + 6);
    Folder::new().frugal("run -q --set clock=instructions", &program, "").ended_with(6 * 16 + 4);
}

/// One thread stalls for long and then opens the region; the other, which only spun, closes it.
#[test]
fn a_region_that_two_cores_share_has_one_length_under_either_clock() {
    let source = "#include <frugal.h>\n#include <pthread.h>
        volatile int pages[300][1024], opened;
        void *closer(void *unused) { while (!opened); for (int n = 0; n < 20000; n++) opened++; frugal_roi_end(); return unused; }
        int main(void) {
            pthread_t other;
            pthread_create(&other, 0, closer, 0);
            for (int n = 0; n < 60000; n++) pages[n % 300][0]++;
            frugal_roi_begin();
            opened = 1;
            pthread_join(other, 0);
        }";
    let program = build_text("handover.c", source, Target::Glibc, &[]);
    let [cycles, instructions] = ["cycles", "instructions"].map(|clock| {
        measure(&format!("--set clock={clock}"), &program, "").number("cycles") as f64
    });
    assert!((instructions / cycles - 1.0).abs() < 0.1, "{cycles} and {instructions}");
}

#[test]
fn an_l1_line_costs_less_than_the_longer_l2_line_that_holds_it() {
    let prices = measure("--set l2.line=256", "fir", "").0["prices"]["event_pj"].clone();
    let price = |name: &str| {
        prices[name].as_object().unwrap().values().map(|part| part.as_f64().unwrap()).sum::<f64>()
    };
    let dram = 256.0 * 8.0 * 20.0;
    assert!(2.0 * price("l2.writes") < price("memory.reads") - dram);
    assert!(price("kernel.word_writes") < price("kernel.line_writes"));
}

#[test]
fn a_template_can_be_the_function_of_interest() {
    let source = "volatile int cell;
        template <class T> __attribute__((noipa)) T work(T n) { while (n--) cell = 1; return n; }
        int main() { work(30); work(12L); cell = 2; }";
    let program = build_text("template.cpp", source, Target::Glibc, &[]);
    assert_eq!(
        ["work", "work<long>"]
            .map(|name| measure(&format!("--roi {name}"), &program, "").counter("core.stores")),
        [42, 12]
    );
}

/// Two threads stall in turn, and the region is closed and opened again between turns.
#[test]
fn a_region_is_never_longer_than_the_run() {
    let source = "#include <frugal.h>\n#include <pthread.h>
        volatile int pages[2][200][1024];
        void *work(void *who) {
            for (int turn = 0; turn < 20; turn++) {
                if (who) frugal_roi_begin();
                for (int n = 0; n < 4000; n++) pages[!who][n % 200 * ((turn + !who) % 2)][0]++;
                if (who) frugal_roi_end();
            }
            return 0;
        }
        int main(void) { pthread_t other; pthread_create(&other, 0, work, 0); work(&other); pthread_join(other, 0); }";
    let program = build_text("turns.c", source, Target::Glibc, &[]);
    let [region, whole] = ["", "--no-roi"].map(|roi| {
        measure(&format!("--set clock=instructions {roi}"), &program, "").number("cycles")
    });
    assert!(whole / 2 < region && region <= whole, "{region} and {whole}");
}
