//! A real Slurm of one node, in a folder of its own.
//!
//! It asks no one who they are, so it must never listen beyond the loopback interface.

use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::process::{Command, Stdio};

use crate::common::{Folder, Run};
use crate::sweeps_support::{Started, wait_until};

pub const MAX_ARRAY_SIZE: usize = 3;

pub struct Cluster {
    daemons: Vec<Started>,
    folder: Folder,
}

fn printed(program: &str, arguments: &[&str]) -> String {
    Run::of(Command::new(program).args(arguments), b"").succeeded().stdout.trim().to_owned()
}

/// Slurm listens on the address of the host's name, so where that is no loopback address, a daemon
/// is given a name of its own.
fn on_loopback(daemon: &str) -> Vec<&str> {
    let addresses = (printed("uname", &["-n"]), 0).to_socket_addrs();
    let addresses: Vec<_> = addresses.into_iter().flatten().filter(SocketAddr::is_ipv4).collect();
    match !addresses.is_empty() && addresses.iter().all(|address| address.ip().is_loopback()) {
        true => vec![daemon],
        false => {
            vec!["unshare", "--uts", "sh", "-c", "hostname localhost && exec \"$@\"", "sh", daemon]
        }
    }
}

impl Cluster {
    pub fn start() -> Self {
        let folder = Folder::new();
        let (home, user) = (folder.path("").display().to_string(), printed("id", &["-un"]));
        let free = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [controller, node] = free.map(|listener| listener.local_addr().unwrap().port());
        let config = format!(
            "ClusterName=test\nSlurmctldHost=localhost(127.0.0.1)\n\
             CommunicationParameters=NoCtldInAddrAny,NoInAddrAny\n\
             SlurmctldPort={controller}\nSlurmdPort={node}\nSlurmUser={user}\nSlurmdUser={user}\n\
             AuthType=auth/none\nCredType=cred/none\nProctrackType=proctrack/linuxproc\n\
             TaskPlugin=task/none\nMpiDefault=none\nMailProg=/bin/true\n\
             StateSaveLocation={home}state\nSlurmdSpoolDir={home}spool\n\
             SlurmctldPidFile={home}controller.pid\nSlurmdPidFile={home}node.pid\n\
             SlurmctldLogFile={home}controller.log\nSlurmdLogFile={home}node.log\n\
             SelectType=select/cons_tres\nSelectTypeParameters=CR_CPU\nMaxArraySize={MAX_ARRAY_SIZE}\n\
             SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0\n\
             SlurmdParameters=config_overrides\nReturnToService=2\n\
             NodeName=node NodeHostname=localhost NodeAddr=127.0.0.1 CPUs=6\n\
             PartitionName=all Nodes=node Default=YES\n"
        );
        folder.write("slurm.conf", config);
        let mut cluster = Self { daemons: Vec::new(), folder };
        cluster.start_daemon("/usr/sbin/slurmctld", &["-D"], controller);
        cluster.start_daemon("/usr/sbin/slurmd", &["-D", "-N", "node"], node);
        wait_until("the node was idle", || cluster.ask("sinfo --noheader --format=%T") == "idle");
        cluster
    }

    fn start_daemon(&mut self, program: &str, arguments: &[&str], port: u16) {
        let words = on_loopback(program);
        let mut command = self.folder.command(words[0]);
        self.join(command.args(&words[1..]).args(arguments)).stdin(Stdio::null());
        let said = std::fs::File::create(self.folder.path("said")).unwrap();
        let child = command.stdout(Stdio::null()).stderr(said).spawn();
        let mut daemon = Started(child.expect("scripts/test installs Slurm"));
        let mut addresses: Vec<SocketAddr> = Vec::new();
        wait_until("the daemon listened", || {
            assert!(daemon.0.try_wait().unwrap().is_none(), "{}", self.folder.read("said"));
            let (sockets, own) = (printed("ss", &["-Hlntup"]), format!("pid={},", daemon.0.id()));
            let address = |line: &str| line.split_whitespace().nth(4).unwrap().parse().expect(line);
            addresses = sockets.lines().filter(|line| line.contains(&own)).map(address).collect();
            addresses.iter().any(|address| address.port() == port)
        });
        assert!(addresses.iter().all(|address| address.ip().is_loopback()), "{addresses:?}");
        self.daemons.push(daemon);
    }

    /// Points a command at this cluster, and at no other that the user may have.
    pub fn join<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        let path = std::env::var_os("PATH").unwrap();
        command.env_clear().env("PATH", path).env("SLURM_CONF", self.folder.path("slurm.conf"))
    }

    fn run(&self, line: &str) -> Run {
        let words: Vec<_> = line.split(' ').collect();
        Run::of(self.join(Command::new(words[0]).args(&words[1..])), b"")
    }

    /// What one of Slurm's commands prints.
    pub fn ask(&self, line: &str) -> String {
        self.run(line).succeeded().stdout.trim().to_owned()
    }

    /// Every task that there has been, sorted, each in squeue's `format`.
    pub fn tasks(&self, format: &str) -> Vec<String> {
        let all = self.ask(&format!("squeue --noheader --array --states=all --format={format}"));
        let mut tasks: Vec<_> = all.lines().map(str::to_owned).collect();
        tasks.sort();
        tasks
    }
}

impl Drop for Cluster {
    /// Tasks would outlive the daemons, which end with their fields.
    fn drop(&mut self) {
        if self.daemons.len() == 2 {
            self.run("scancel --partition=all");
            wait_until("the queue was empty", || self.run("squeue --noheader").stdout.is_empty());
        }
    }
}
