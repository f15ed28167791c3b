//! `frugal sweep --slurm`, on a real Slurm.

use std::process::Command;

use crate::common::{Folder, Run};
use crate::slurm_cluster::{Cluster, MAX_ARRAY_SIZE};
use crate::sweeps_support::*;

fn command(cluster: &Cluster, folder: &Folder, options: &str) -> Command {
    let mut command = folder.frugal_command(&format!("sweep --slurm {options}"), "grid.toml", "");
    cluster.join(&mut command);
    command
}

fn start(cluster: &Cluster, folder: &Folder, options: &str) -> Started {
    Started::new(&mut command(cluster, folder, options))
}

#[test]
fn an_array_gathers_the_table_that_this_host_would() {
    let (cluster, folder) = (Cluster::start(), Folder::new());
    let home = "it's \"$(touch run)\" `touch run`;\n#SBATCH %j \\";
    std::fs::create_dir(folder.path(home)).unwrap();
    folder.write(&format!("{home}/guest"), guest());
    let file = folder.write(
        &format!("{home}/grid.toml"),
        "format = 1\nprograms = ['guest', 'crashes']\ndesigns = ['dtt']\nset.l1d.ways = [1, 2]
        program.crashes = { path = 'guest', args = ['crash'] }",
    );
    let here = folder
        .frugal("sweep --store here --json here.json --folded stacks", &file, "")
        .ended_with(125);
    let options =
        "sweep --slurm --json there.json --folded stacks --sbatch=--comment=mine --sbatch -c2";
    let there = Run::of(cluster.join(&mut folder.frugal_command(options, &file, "")), b"");
    let there = there.ended_with(125).said(&["submitted job 1", "6 run, 6 failed"]);
    assert_eq!(there.stdout, here.stdout);
    assert!(folder.read("there.json") == folder.read("here.json"));
    assert_eq!(cluster.tasks("%F,%k,%c"), ["1,mine,2"; MAX_ARRAY_SIZE]);
    assert_eq!(names(&folder, home), ["grid.points", "grid.toml", "guest"]);

    let folder = grid("programs = 'guest'");
    let wrong = start(&cluster, &folder, "--sbatch=--partition=nowhere").finish();
    wrong.refused(&["sbatch failed", "invalid partition"]);
    assert_eq!(names(&folder, "grid.points/slurm"), ["lock"]);
    Run::of(command(&cluster, &folder, "").env("PATH", ""), b"").refused(&["cannot run scontrol"]);
}

#[test]
fn a_second_command_waits_for_the_tasks_that_the_first_left_queued() {
    let (cluster, folder) = (Cluster::start(), grid("programs = 'guest'\nset.seed = [1, 2, 3]"));
    let first = start(&cluster, &folder, "--sbatch=--hold --json all.json");
    wait_until("it was queued", || cluster.tasks("%F").len() == 3);
    first.signal("INT");
    first.finish().ended_with(130).said(&["`scancel 1`", "3 interrupted"]);
    assert_eq!(points(&json(&folder, "all.json"), "failures").len(), 3);
    assert_eq!(cluster.tasks("%T"), ["PENDING"; 3]);

    write_grid(&folder, "programs = 'guest'\nset.seed = [4, 5, 1, 2, 3]");
    let second = start(&cluster, &folder, "--tasks 1");
    wait_until("the new points were queued", || cluster.tasks("%F").len() > 3);
    assert_eq!(cluster.tasks("%F"), ["1", "1", "1", "2"]);
    cluster.ask("scancel 1_1");
    cluster.ask("scontrol release 1_0,1_2");
    let second = second.finish().ended_with(125).said(&["waiting for job 1", "4 run, 1 failed"]);
    let cancelled = &rows(&second.stdout)[4];
    assert!(cancelled.starts_with("guest 2 ") && cancelled.contains("cancelled"), "{cancelled}");

    let third =
        start(&cluster, &folder, "").finish().succeeded().said(&["1 run, 4 from the store"]);
    assert_eq!(third.stdout, sweep(&folder, "--store here").stdout);
    assert_eq!(names(&folder, "grid.points/slurm"), ["lock"]);
}

#[test]
fn a_task_that_dies_or_finds_other_inputs_fails_alone() {
    let folder = grid(
        "[program]
        killed = { path = 'guest', args = ['stall'] }
        cancelled = { path = 'guest', args = ['stall', 'too'] }
        sound = { path = 'guest' }
        edited = { path = 'guest', stdin = 'input' }",
    );
    folder.write("stalling", "");
    folder.write("input", "before");
    std::fs::create_dir(folder.path("tmp")).unwrap();
    let cluster = Cluster::start();
    let mut command = command(&cluster, &folder, "--sbatch=--hold");
    let started = Started::new(command.env("TMPDIR", folder.path("tmp")));
    wait_until("it was queued", || cluster.tasks("%F").len() == 3);
    folder.write("input", "after");
    cluster.ask("scontrol release 1");
    let has_two_left = || cluster.tasks("%T") == ["COMPLETED", "RUNNING", "RUNNING"];
    wait_until("two guests stalled", || has_two_left() && names(&folder, "tmp").len() == 2);
    cluster.ask("scancel --batch --signal=USR1 1_0");
    cluster.ask("scancel 1_1");
    let table = rows(&started.finish().ended_with(125).said(&["1 run, 3 failed"]).stdout);
    let causes = ["1_0 ended as FAILED", "1_1 ended as CANCELLED", " µJ", "an input changed after"];
    assert!(table[1..].iter().zip(causes).all(|(row, cause)| row.contains(cause)), "{table:#?}");
    assert_eq!(names(&folder, "grid.points").iter().filter(|it| it.ends_with(".json")).count(), 1);
}
