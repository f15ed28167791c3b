//! Debian's OpenSBI, Linux kernel and busybox.

use std::process::Command;

use crate::common::{Folder, Run, repository};

const SCRIPT: &str = r#"
echo "cores $(nproc)"
for n in 1 2 3 4; do (seq $n 4 20000 | gzip | gunzip | sha256sum > /tmp/$n) & done
wait
cat /tmp/1 /tmp/2 /tmp/3 /tmp/4
"#;
const ON_THE_BOARD: &str = r#"
read -r line; echo "typed $line"
load-disk
echo "disk $(sha256sum < /dev/vda)"
echo written | dd of=/dev/vda conv=fsync 2> /dev/null
echo 3 > /proc/sys/vm/drop_caches
echo "now $(head -c 7 /dev/vda)"
sleep 1
"#;

#[test]
fn linux_boots_on_four_cores_runs_a_script_and_powers_off() {
    let (folder, disk) =
        (Folder::new(), (0..1 << 18).map(|n: u32| (n % 251) as u8).collect::<Vec<_>>());
    let on_host = |script: &str| {
        let script = script.replace("/tmp/", "./").replace("$(nproc)", "4");
        Run::of(folder.command("sh").args(["-c", &script]), b"").succeeded().stdout
    };
    folder.write("disk", &disk);
    let script = folder.write("script", [SCRIPT, ON_THE_BOARD].concat());
    Run::of(Command::new(repository("scripts/linux-images")).arg(folder.path("")).arg(script), b"")
        .succeeded();
    let mut command = folder.frugal_command(
        "boot --bios fw_jump.bin --kernel Image --initrd initramfs.cpio --disk disk",
        "",
        "",
    );
    command.args([
        "--symbols",
        "fw_jump.elf",
        "--append",
        "console=ttyS0",
        "--csv",
        "functions.csv",
        "--csv-rows",
        "functions",
    ]);
    let run = Run::of(&mut command, b"a line\n").succeeded().said(&[
        "on 4 RV64 cores",
        "\n  supervisor ",
        "\n  user ",
    ]);
    assert!(!run.stderr.contains("frugal: "), "{}", run.stderr);

    let (shown, digest) = (run.stdout.replace('\r', ""), on_host("sha256sum < disk"));
    let lines = [
        "OpenSBI v",
        "Brought up 1 node, 4 CPUs",
        &on_host(SCRIPT),
        "typed a line\n",
        &format!("disk {digest}"),
        "now written\n",
        "Power down",
    ];
    for expected in lines {
        assert!(shown.contains(expected), "no `{expected}` in:\n{shown}");
    }
    assert!(!["Oops", "WARNING:", "BUG:"].iter().any(|word| shown.contains(word)), "{shown}");
    assert!(std::fs::read(folder.path("disk")).unwrap() == disk);
    assert!(folder.read("functions.csv").contains(",fw_jump.elf,"));
}
