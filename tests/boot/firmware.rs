//! The privileged architecture, the devices and the calls of the host.

use crate::common::{Folder, Measured, Run, Target, assert_near, symbol};
use crate::{WIDTHS, assemble, firmware, qemu};

const PATHS: [&str; 4] =
    ["", "--fast", "--set shortcuts=false", "--set itlb.entries=1 --set dtlb.entries=1"];

fn disk() -> Vec<u8> {
    (0..=255).flat_map(|sector| [sector; 512]).collect()
}

#[test]
fn traps_interrupts_protection_and_paging_are_as_under_qemu() {
    for target in WIDTHS {
        let (folder, program) = (Folder::new(), firmware("privileged", target));
        qemu(&folder, target == Target::Firmware64, "", &program, b"").succeeded();
        let expected = folder.read("console");
        assert!(expected.lines().count() > 300);
        let results = PATHS.map(|options| {
            let (run, result) = folder.boot(options, &program, b"");
            let run = run.succeeded();
            let differing =
                run.stdout.lines().zip(expected.lines()).find(|(ours, theirs)| ours != theirs);
            assert_eq!((differing, run.stdout.len()), (None, expected.len()), "{options}");
            result
        });
        for key in ["sites", "cycles", "timeline"] {
            assert!(results[0].0[key] == results[2].0[key], "{key} differs on the plain path");
        }
    }
}

#[test]
fn the_devices_answer_as_qemus_do_and_dma_is_coherent() {
    let drive = "-global virtio-mmio.force-legacy=false -drive file=disk,format=raw,if=none,id=d \
                 -device virtio-blk-device,drive=d,bus=virtio-mmio-bus.0";
    for target in WIDTHS {
        let (folder, program) = (Folder::new(), firmware("devices", target));
        let image = folder.write("disk", disk());
        qemu(&folder, target == Target::Firmware64, drive, &program, b"hi\n").succeeded();
        let (expected, written) = (folder.read("console"), std::fs::read(&image).unwrap());
        assert!(written != disk());
        folder.write("disk", disk());
        for options in ["", "--fast", "--set l2.private=true", "--cores 1 --with stream-registers"]
        {
            let (run, result) = folder.boot(&format!("--disk disk {options}"), &program, b"hi\n");
            assert_eq!(run.succeeded().stdout, expected, "{options}");
            assert!(std::fs::read(&image).unwrap() == disk());
            // Three reads of 1024 bytes, in lines of 32.
            assert!(options == "--fast" || result.counter("dma.line_writes") >= 96);
        }
        let (_, result) = folder.boot("--disk disk --keep-writes", &program, b"hi\n");
        assert!(std::fs::read(&image).unwrap() == written);
        // The 512 bytes that were dirty had to come from the cache, and later to leave it.
        let sites = result.list("sites");
        let dma = sites.iter().find(|site| site.text("function") == "[disk: dma]").unwrap();
        assert!(dma.counter("snoop.supplies") >= 16 && dma.counter("snoop.invalidations") >= 16);
    }
}

#[test]
fn a_picolibc_program_has_its_files_arguments_and_status() {
    for target in WIDTHS {
        let (folder, program) = (Folder::new(), firmware("hosted", target));
        folder.write("in", "one line\n");
        qemu(&folder, target == Target::Firmware64, "-append last", &program, b"").ended_with(42);
        let expected = [folder.read("console"), folder.read("out")];
        assert_eq!(
            expected,
            ["9 bytes, the third e, closed 0\nlast, 3.000000, absent 1\n", "ONE LINE\n"]
        );
        std::fs::remove_file(folder.path("out")).unwrap();
        let (run, result) = folder.boot("--append last", &program, b"");
        assert_eq!([run.ended_with(42).stdout, folder.read("out")], expected);
        let main = result.site(symbol(&program, "main"));
        assert_eq!([main.text("function"), main.text("mode")], ["main", "machine"]);
        assert!(main.text("file").ends_with("hosted.c") && result.counter("itlb.lookups") == 0);

        std::fs::create_dir(folder.path("inner")).unwrap();
        std::os::unix::fs::symlink(folder.write("outside", "secret"), folder.path("inner/link"))
            .unwrap();
        let (run, _) = folder.boot("--dir inner --append escape", &program, b"");
        assert!(run.stdout.ends_with("escaped 0 0 0\n") && !folder.path("new").exists());
    }
}

#[test]
fn htif_and_the_power_switch_give_the_guests_status() {
    let htif = |code: u32| {
        format!(
            "lla t0, tohost; li t1, 'k'; li t2, 0x01010000; sw t1, (t0); sw t2, 4(t0)
             1: lw t1, (t0); bnez t1, 1b
             lla t1, call; sw t1, (t0); sw zero, 4(t0)
             2: lw t1, (t0); bnez t1, 2b
             li t1, {code} << 1 | 1; sw t1, (t0); sw zero, 4(t0)
             3: j 3b
             .balign 64; tohost: .dword 0; fromhost: .dword 0
             call: .dword 64, 1; .word text, 0; .dword 3; text: .ascii \"ey\\n\""
        )
    };
    for target in [Target::Bare64, Target::Bare32] {
        for (code, status) in [(0, 0), (7, 7), (256, 1)] {
            let program = assemble(
                &htif(code).replace(".word text", ".word 0x80000000 + text - _start"),
                target,
            );
            let (run, result) = Folder::new().boot("", program, b"");
            assert_eq!(run.ended_with(status).stdout, "key\n");
            assert!(result.number("instructions") < 31, "the host answers at once");
        }
        for (word, status) in [("0x5555", 0), ("9 << 16 | 0x3333", 9)] {
            let (folder, program) = (
                Folder::new(),
                assemble(&format!("li t0, 0x100000; li t1, {word}; sw t1, (t0); 1: j 1b"), target),
            );
            qemu(&folder, target == Target::Bare64, "", &program, b"").ended_with(status);
            folder.boot("", program, b"").0.ended_with(status);
        }
    }
}

#[test]
fn an_entry_may_be_stale_until_a_fence_names_it() {
    for target in WIDTHS {
        let (folder, program) = (Folder::new(), firmware("translation", target));
        // The old values are 1 and 2, and the new ones 3 and 4. The second page is global.
        for options in ["", "--set shortcuts=false"] {
            let (run, result) = folder.boot(&format!("--append stale {options}"), &program, b"");
            assert_eq!(run.succeeded().stdout, "12 12 12 32 34 ");
            assert_eq!(result.number("violation_count"), 0);
        }
        let (run, result) =
            folder.boot("--append stale --set safeguard.fence=false", &program, b"");
        assert_eq!(
            run.ended_with(123).said(&["wrong-frame", " in load"]).stdout,
            "12 12 12 32 34 "
        );
        assert_eq!(result.number("violation_count"), 3);
    }
}

#[test]
fn only_translated_accesses_pay_for_a_tlb_and_each_mode_has_its_energy() {
    for (target, options) in WIDTHS.into_iter().zip(["", "--fast-forward roi"]) {
        let (run, result) = Folder::new().boot(
            &format!("--append counts {options}"),
            firmware("translation", target),
            b"",
        );
        assert_eq!(run.succeeded().stdout, "3 7 0");
        let of = |mode: &str, figure: &dyn Fn(&Measured) -> f64| {
            result
                .list("sites")
                .iter()
                .filter(|site| site.0["mode"] == mode)
                .map(figure)
                .sum::<f64>()
        };
        // Five to set up, six a round and the return; and then an ecall, which does not retire.
        let in_supervisor = Measured(result.0["modes"]["supervisor"].clone());
        assert_eq!(in_supervisor.number("instructions"), 5 + 600 + 1);
        assert_eq!([result.counter("itlb.lookups"), result.counter("dtlb.lookups")], [607, 200]);
        assert_eq!(of("supervisor", &|site| site.counter("dtlb.misses") as f64), 2.0);
        assert!(of("machine", &|site| site.counter("l1d.reads") as f64) >= 200.0);
        assert_eq!([result.counter("hart.exceptions"), result.counter("hart.interrupts")], [2, 0]);
        assert_near(
            in_supervisor.energy("total"),
            of("supervisor", &|site| site.energy("total")),
            "the mode",
        );
        assert_eq!(Measured(result.0["modes"]["machine"].clone()).energy("data_translation"), 0.0);
    }
}

#[test]
fn the_device_tree_passes_dtc() {
    let folder = Folder::new();
    folder.boot(
        "--cores 3 --memory 64M --append a=b --dump-dtb tree --max-instructions 1",
        "example-kernel.rv32",
        b"",
    );
    let run =
        Run::of(folder.command("dtc").args(["-I", "dtb", "-O", "dts", "tree"]), b"").succeeded();
    for phrase in
        ["bootargs = \"a=b\"", "cpu@2 {", "riscv,sv32", "reg = <0x00 0x80000000 0x00 0x4000000>"]
    {
        assert!(run.stdout.contains(phrase), "{phrase}: {}", run.stdout);
    }
    // QEMU's own tree gets this warning too.
    assert_eq!(run.stderr.lines().find(|line| !line.contains("is not a phandle reference")), None);
}
