//! Heterogeneous tags, from the kernel's sharing to the checker. `stress.rs` has the safeguards.

use crate::common::{Folder, Measured, Target, build_text, measure};

/// A parent and a child each make 10,000 stores to one buffer of `argv[2]` pages, which is shared
/// by System V (`v`), by `mmap` (`m`), or by `mmap` at an address of the program's own (`f`). With
/// `p`, part of it is then made read-only first.
const SHARING: &str = "#include <stdlib.h>\n#include <sys/mman.h>\n#include <sys/shm.h>
    #include <sys/wait.h>\n#include <unistd.h>
    __attribute__((noinline)) void fill(volatile int *words) { _Pragma(\"GCC unroll 1\") for (int n = 0; n < 10000; n++) words[n % 1500] = n; }
    int main(int argc, char **argv) {
        long size = atoi(argv[2]) * 4096L, fixed = *argv[1] == 'f';
        int *words = *argv[1] == 'v' ? shmat(shmget(IPC_PRIVATE, size, 0600), 0, 0)
            : mmap((void *)(fixed << 29), size, 3, MAP_SHARED | MAP_ANONYMOUS | fixed * MAP_FIXED, -1, 0);
        if (*argv[1] == 'p') mprotect(words + 2048, 4096, PROT_READ);
        int child = fork();
        fill(words);
        return child && wait(0) != child;
    }";

/// The counters of the store in `fill`.
fn store(target: Target, options: &str, arguments: &str) -> Measured {
    let sites =
        measure(options, build_text("sharing.c", SHARING, target, &[]), arguments).list("sites");
    let stores =
        |site: &Measured| site.text("function") == "fill" && site.counter("core.stores") > 100;
    sites.into_iter().find(stores).unwrap()
}

#[test]
fn shared_buffers_go_through_the_adder_where_they_can() {
    for target in [Target::Glibc, Target::Musl32] {
        let ways = |options, arguments| {
            let site = store(target, options, arguments);
            let by_tlb = site.counter("hetero-tags.tlb.shared")
                - site.counter("dtlb.faults").min(site.counter("hetero-tags.tlb.shared"));
            [site.counter("hetero-tags.additions"), by_tlb, site.counter("hetero-tags.retries")]
        };
        for options in ["--with hetero-tags", "--with hetero-tags --set l1d.ways=1"] {
            assert_eq!([ways(options, "v 3"), ways(options, "m 3")], [[20_000, 0, 0]; 2]);
        }
        assert_eq!(ways("--with hetero-tags:tlb", "m 3"), [0, 20_000, 0]);
        assert_eq!(ways("--with hetero-tags", "p 3"), [0, 20_000, 0]);
        assert_eq!(ways("--with hetero-tags", "m 2000"), [0, 20_000, 0]);
        assert_eq!(
            ways("--with hetero-tags --set kernel.fragmentation=60", "m 100"),
            [0, 20_000, 0]
        );
        assert_eq!(ways("--with hetero-tags", "f 3"), [0, 0, 20_000]);
    }
}

#[test]
fn a_process_must_not_inherit_the_last_ones_sot() {
    // The child's buffer takes the slot of the parent's, and is too large for an entry.
    let source = "#include <sched.h>\n#include <sys/mman.h>\n#include <sys/wait.h>\n#include <unistd.h>
        int main(void) {
            int child = fork();
            volatile char *buffer = mmap(0, child ? 4096 : 8 << 20, 3, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
            sched_yield();
            *buffer = 1;
            return child && wait(0) != child;
        }";
    let (program, options) =
        (build_text("slots.c", source, Target::Glibc, &[]), "--cores 1 --with hetero-tags");
    measure(options, &program, "");
    let run = Folder::new().frugal(
        &format!("run {options} --set hetero-tags.reload=false"),
        &program,
        "",
    );
    run.ended_with(123).said(&["the SOT gave frame"]);
}

#[test]
fn the_papers_adpcm_has_the_papers_energies() {
    // 891,000 loads that all hit, of which 590,000 are of a shared buffer.
    let source = "#include <sys/mman.h>\n#include \"frugal.h\"
        int main(void) {
            volatile int *shared = mmap(0, 4096, 3, MAP_SHARED | MAP_ANONYMOUS, -1, 0), own[64];
            shared[0] = own[0] = 1;
            frugal_roi_begin();
            for (int n = 0; n < 590000; n++) shared[0];
            for (int n = 0; n < 301000; n++) own[0];
            frugal_roi_end();
        }";
    let machine = "--machine xscale --set l1d.ways=1 --prices papers-180nm-hetero";
    let designs = ["", "--with hetero-tags:paper:tlb", "--with hetero-tags:paper:adder"];
    let microjoules = designs.map(|with| {
        let result = measure(
            &format!("{machine} {with}"),
            build_text("loads.c", source, Target::Musl32, &[]),
            "",
        );
        let price = |counter: &str, part: &str| {
            result.0["prices"]["event_pj"][counter][part].as_f64().unwrap()
        };
        let lookup = price("l1d.whole_tag_lookups", "tags") + price("l1d.reads", "data");
        ((lookup * result.counter("l1d.accesses") as f64 + result.energy("data_translation")) / 1e6)
            .round()
    });
    assert_eq!(microjoules, [136.0, 113.0, 66.0]);
}

#[test]
fn every_tlb_lookup_has_one_cause() {
    for (options, name) in
        [("", "fft"), ("--set l1d.write=through", "pipeline.rv32"), ("--memory 256K", "radix")]
    {
        let result = measure(&format!("--with hetero-tags {options}"), name, "");
        let causes = ["shared", "misses", "stores", "upgrades", "rechecks", "write_backs"];
        let sum: u64 =
            causes.iter().map(|cause| result.counter(&format!("hetero-tags.tlb.{cause}"))).sum();
        assert_eq!(sum, result.counter("dtlb.lookups"), "{name}");
    }
}

#[test]
fn a_smaller_cache_spends_more_on_translation_and_fetches_spend_the_same() {
    let run = |options: &str| measure(&format!("--set clock=instructions {options}"), "matmul", "");
    let [large, small] =
        ["32K", "4K"].map(|size| run(&format!("--with hetero-tags --set l1d.size={size}")));
    assert!(small.energy("data_translation") > 2.0 * large.energy("data_translation"));
    assert_eq!(large.energy("fetch_translation"), run("").energy("fetch_translation"));
}

#[test]
fn programs_that_keep_forking_or_unmapping_lose() {
    let source = "#include <sys/mman.h>\n#include <sys/wait.h>\n#include <unistd.h>
        int main(int argc, char **argv) {
            for (int round = 0; round < 200; round++) {
                volatile char *page = mmap(0, 4096, 3, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
                *page = 1;
                if (argc == 1) munmap((void *)page, 4096);
                else if (fork()) wait(0);
                else _exit(0);
            }
        }";
    for arguments in ["", "fork"] {
        let run = Folder::new().frugal(
            "compare --with hetero-tags",
            build_text("churn.c", source, Target::Glibc, &[]),
            arguments,
        );
        run.succeeded().said(&["hetero-tags loses", "purges"]);
    }
}

#[test]
fn the_published_design_holds_on_one_core_only() {
    measure("--with hetero-tags:paper --cores 1", "fft", "");
    Folder::new()
        .frugal("run --with hetero-tags:paper", "fft", "")
        .ended_with(123)
        .said(&["stale-data"]);
}

#[test]
fn there_is_a_process_id_for_each_core() {
    let result = measure("--with hetero-tags --cores 64", "pipeline", "");
    assert_eq!(result.0["config"]["kernel.asids"], 64);
    // 27 bits of virtual page, the mode, the id and the rights.
    assert!(result.0["tag_widths"]["l1d"].get((27 + 1 + 6 + 2).to_string()).is_some());
}

#[test]
fn a_child_pays_for_a_shared_buffer_only_if_it_touches_it() {
    let source = "#include <sys/mman.h>\n#include <sys/wait.h>\n#include <unistd.h>
        int main(int count, char **words) {
            volatile char *shared = mmap(0, 16 * 4096, 3, MAP_SHARED | MAP_ANON, -1, 0);
            for (int n = 0; n < 5; n++) {
                if (fork()) { wait(0); continue; }
                if (count > 1) ++*shared;
                _exit(0);
            }
        }";
    let program = build_text("children.c", source, Target::Glibc, &[]);
    for (arguments, placed) in [("", 1), ("touch", 1 + 5)] {
        let result = measure("--with hetero-tags", &program, arguments);
        assert_eq!(result.counter("hetero-tags.buffers_placed"), placed);
    }
}

#[test]
fn faults_that_pinning_moves_out_of_the_region_of_interest_are_pointed_out() {
    let source = "#include <sys/mman.h>
        __attribute__((noipa)) void fill(char *at) { for (int n = 0; n < 16; n++) at[n * 4096] = 1; }
        int main(void) { fill(mmap(0, 16 * 4096, 3, MAP_SHARED | MAP_ANON, -1, 0)); }";
    let program = build_text("fill.c", source, Target::Glibc, &[]);
    let run = Folder::new().frugal("compare --roi fill --with hetero-tags", program, "");
    run.succeeded().said(&["16 page faults under baseline and 0 under hetero-tags"]);
}
