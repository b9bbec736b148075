//! Workers on hosts of their own: network namespaces on one bridge, which talk to each other and to Kafka over TCP.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::support::{Running, Shop, assert_says, repository, wait_until};

/// The addresses exist only inside the namespaces. The hub has the bridge, the broker and `mpirun`.
const NETWORK: &str = "10.77.0.0/24";
const HUB: &str = "10.77.0.1";
const WORKERS: [&str; 2] = ["10.77.0.2", "10.77.0.3"];

/// The namespaces of one test. Dropping them ends their processes.
struct Hosts;

/// The name of the namespace with this address.
fn name(address: &str) -> String {
    format!("postclick-{}-{address}", std::process::id())
}

/// Runs `ip`, and returns its output or why it failed.
fn ip(arguments: &str) -> Result<String, String> {
    let output = Command::new("ip").args(arguments.split(' ')).output().map_err(|error| error.to_string())?;
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

impl Hosts {
    fn create() -> Result<Self, String> {
        let (hosts, hub) = (Self, name(HUB));
        ip(&format!("netns add {hub}"))?;
        ip(&format!("-n {hub} link add name eth0 type bridge"))?;
        for (port, address) in WORKERS.into_iter().enumerate() {
            ip(&format!("netns add {}", name(address)))?;
            ip(&format!("-n {hub} link add port{port} type veth peer name eth0 netns {}", name(address)))?;
            ip(&format!("-n {hub} link set port{port} master eth0 up"))?;
        }
        for address in WORKERS.into_iter().chain([HUB]) {
            for command in
                [&format!("address add {address}/24 dev eth0"), "link set lo up", "link set eth0 up"]
            {
                ip(&format!("-n {} {command}", name(address)))?;
            }
        }
        Ok(hosts)
    }

    /// Takes the last worker's port out of the bridge, or puts it back. Its host sees only silence.
    fn set_linked(&self, is_linked: bool) {
        let master = if is_linked { "master eth0" } else { "nomaster" };
        ip(&format!("-n {} link set port{} {master}", name(HUB), WORKERS.len() - 1)).unwrap();
    }

    /// Keeps the workers from each other, but not from the hub.
    fn set_isolated(&self, is_isolated: bool) {
        for port in 0..WORKERS.len() {
            let state = if is_isolated { "on" } else { "off" };
            ip(&format!("-n {} link set port{port} type bridge_slave isolated {state}", name(HUB))).unwrap();
        }
    }

    fn processes(&self, address: &str) -> Vec<String> {
        ip(&format!("netns pids {}", name(address))).unwrap_or_default().lines().map(str::to_owned).collect()
    }

    /// The processes of `postclick` on a host.
    fn workers(&self, address: &str) -> Vec<String> {
        let is_worker = |id: &String| {
            fs::read_to_string(format!("/proc/{id}/comm")).is_ok_and(|name| name == "postclick\n")
        };
        self.processes(address).into_iter().filter(is_worker).collect()
    }

    fn in_hub(&self, shop: &Shop, arguments: &str) -> Running {
        let mut command = Command::new("ip");
        command
            .args(["netns", "exec", &name(HUB)])
            .args(arguments.split_whitespace())
            .current_dir(shop.path(""));
        command
            .env("TMPDIR", shop.path(""))
            .env("POSTCLICK_KAFKA_DIR", shop.path("kafka"))
            .env("POSTCLICK_KAFKA_HOST", HUB);
        Running::start(command)
    }

    /// Starts a job with a worker on each host.
    fn launch(&self, shop: &Shop, arguments: &str) -> Running {
        // This script stands in for `ssh`. Open MPI tells hosts apart by their names.
        let agent = format!(
            "#!/bin/sh\nhost=$1\nshift\nexec ip netns exec {}$host unshare --uts sh -c \"hostname host${{host##*.}}; $*\"\n",
            name("")
        );
        shop.write("enter", agent);
        fs::set_permissions(shop.path("enter"), fs::Permissions::from_mode(0o755)).unwrap();
        let mpirun = format!(
            "mpirun --allow-run-as-root --bind-to none --host {} --mca plm_rsh_agent {} --mca plm_rsh_no_tree_spawn 1 \
             --mca rtc ^hwloc --mca pml ob1 --mca btl self,tcp --mca btl_tcp_if_include {NETWORK} --mca oob_tcp_if_include {NETWORK} \
             --mca oob_tcp_keepalive_time 2 --mca oob_tcp_keepalive_intvl 1 --mca oob_tcp_keepalive_probes 5",
            WORKERS.join(","),
            shop.path("enter").display(),
        );
        self.in_hub(shop, &format!("{mpirun} {BINARY} {arguments} --json --workers {}", WORKERS.len()))
    }

    /// Waits until a job has failed and left no worker behind, and returns what it has said.
    fn await_failure(&self, mut job: Running) -> String {
        wait_until("the job has ended", || job.has_exited());
        assert!(!job.has_succeeded());
        wait_until("every worker has ended", || WORKERS.iter().all(|host| self.workers(host).is_empty()));
        job.stderr()
    }
}

fn kill(processes: &[String]) {
    _ = Command::new("sh").args(["-c", &format!("kill -KILL {}", processes.join(" "))]).output();
}

impl Drop for Hosts {
    fn drop(&mut self) {
        for address in WORKERS.into_iter().chain([HUB]) {
            kill(&self.processes(address));
            _ = ip(&format!("netns delete {}", name(address)));
        }
    }
}

const BINARY: &str = env!("CARGO_BIN_EXE_postclick");

#[test]
fn a_lost_host_a_cut_link_and_a_killed_worker_each_end_the_job_which_then_resumes_exactly_once() {
    let shop = Shop::with(12_000);
    let hosts = match Hosts::create() {
        Ok(hosts) => hosts,
        // The test harness would hide what `eprintln!` says.
        Err(cause) => {
            return writeln!(
                std::io::stderr(),
                "NOT TESTED: several hosts, which need network namespaces: {cause}"
            )
            .unwrap();
        }
    };
    hosts.in_hub(&shop, &format!("{} start", repository("scripts/kafka").display())).finish(0);
    // With a second thread, each worker joins the next batch during the step.
    let settings = "--set join.window=30s --set source.quiet=1h --set source.idle=1h --set train.threads=2";
    let train = format!("train --config postclick.toml --brokers {HUB}:9092 --checkpoint c {settings}");
    let produce = |seconds: std::ops::Range<f64>| {
        let logs = shop.part("part", |_, time| seconds.contains(&time));
        hosts.in_hub(&shop, &format!("{BINARY} produce {logs} --brokers {HUB}:9092")).finish(0);
    };
    let trained = || shop.json("inspect --checkpoint c")["exposures"]["trained"].as_u64().unwrap();
    let train_past = |exposures: u64, flags: &str| {
        let mut job = hosts.launch(&shop, &format!("{train} --set checkpoint.every=10ms {flags}"));
        job.wait_for_log("wrote");
        wait_until("it has trained", || trained() > exposures);
        job
    };

    produce(f64::MIN..150.0);
    let job = train_past(0, "");
    hosts.set_linked(false);
    assert_says(&hosts.await_failure(job), &["lost communication", WORKERS[1]]);
    hosts.set_linked(true);

    produce(150.0..300.0);
    let job = train_past(trained(), "--worker-timeout 5s");
    hosts.set_isolated(true);
    assert_says(&hosts.await_failure(job), &["has not answered for 5s", "start the job again"]);
    hosts.set_isolated(false);

    produce(300.0..450.0);
    let job = train_past(trained(), "");
    kill(&hosts.workers(WORKERS[1]));
    hosts.await_failure(job);

    produce(450.0..f64::MAX);
    hosts.launch(&shop, &format!("{train} --stop-at-end --flush")).finish(0);
    shop.replay("unbroken", settings);
    shop.assert_alike("unbroken", "c", 5e-3);
}
