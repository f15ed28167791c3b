//! The network alone, against arithmetic by hand and against BookSim.

use std::collections::BTreeMap;

use frugal_emu::network::traffic::{self, Load, Measurement, Pattern};
use frugal_emu::network::{Class, Design, Grid, Histogram, Network, Packet, Work};
use frugal_emu::random::Random;

use crate::settings;

fn design(changes: &str) -> Design {
    Design::new(&settings(&format!("cores=16 {changes}")), &Class::ALL).unwrap()
}

fn packet(from: usize, to: &[usize], bytes: u32) -> Packet<u64> {
    let to = to.iter().fold(0, |all, tile| all | 1 << tile);
    let (class, has_line) = (Class::Response, bytes > 16);
    Packet { from, to, class, bits: 8 * bytes, has_line, is_counted: true, content: 0 }
}

struct Arrival {
    packet: u64,
    tile: usize,
    cycle: u64,
    work: Option<Work>,
}

/// Sends each packet in its cycle, numbered in that order, and takes each as it arrives.
fn carry(network: &mut Network<u64>, packets: &[(u64, Packet<u64>)]) -> Vec<Arrival> {
    let (mut arrivals, mut receipts, mut sent) = (Vec::new(), BTreeMap::<_, Vec<_>>::new(), 0);
    loop {
        let due =
            [packets.get(sent).map(|it| it.0), receipts.keys().next().copied(), network.next()];
        let Some(now) = due.into_iter().flatten().min() else { return arrivals };
        while let Some(&(_, packet)) = packets.get(sent).filter(|it| it.0 == now) {
            network.send(now, Packet { content: sent as u64, ..packet });
            sent += 1;
        }
        receipts
            .remove(&now)
            .into_iter()
            .flatten()
            .for_each(|receipt| network.release(now, receipt));
        network.run(now, |it| {
            assert!(it.cycle > now);
            receipts.entry(it.cycle).or_default().push(it.receipt);
            arrivals.push(Arrival {
                packet: *it.content,
                tile: it.tile,
                cycle: it.cycle,
                work: it.work,
            });
        });
    }
}

fn alone(changes: &str, packet: Packet<u64>) -> Vec<Arrival> {
    carry(&mut Network::new(&design(changes)), &[(0, packet)])
}

/// The links that have carried anything.
fn used(network: &Network<u64>, plane: usize) -> Vec<(usize, usize)> {
    let links = network.usage().planes.swap_remove(plane).links.into_iter();
    links.filter(|link| link.flits > 0).map(|link| (link.from, link.to)).collect()
}

#[test]
fn a_lone_packet_takes_each_stage_of_each_router_and_a_cycle_for_each_further_flit() {
    let pipelines = [
        ("", 5, 1),
        ("mesh.route_cycles=0 mesh.vc_cycles=0", 3, 1),
        ("mesh.route_cycles=0 mesh.vc_cycles=0 mesh.switch_cycles=0 mesh.crossbar_cycles=0", 1, 1),
        (
            "mesh.route_cycles=8 mesh.vc_cycles=7 mesh.switch_cycles=6 mesh.crossbar_cycles=8 mesh.link_cycles=8",
            37,
            8,
        ),
    ];
    for (changes, hop, link) in pipelines {
        for (from, to, flits) in (0..256).map(|n: usize| (n / 16, n % 16, n as u64 % 3 + 1)) {
            let routers = (1 + (from % 4).abs_diff(to % 4) + (from / 4).abs_diff(to / 4)) as u64;
            let [arrival] = &alone(changes, packet(from, &[to], 16 * flits as u32))[..] else {
                panic!()
            };
            assert_eq!((arrival.tile, arrival.cycle), (to, 1 + link + hop * routers + flits - 1));
        }
    }
}

#[test]
fn a_lone_packet_is_buffered_and_switched_once_in_each_router() {
    // Three flits through seven routers. Each asks for the switch, and the first for a channel too.
    let work = Work {
        flits: 3,
        buffer_writes: 21,
        buffer_reads: 21,
        crossbars: 21,
        links: 18,
        arbitrations: 28,
    };
    assert_eq!(alone("", packet(0, &[15], 40))[0].work, Some(work));
}

#[test]
fn routes_take_their_dimensions_in_order() {
    let (xy, yx) = (vec![(0, 1), (1, 2), (2, 6)], vec![(0, 4), (4, 5), (5, 6)]);
    let both = vec![(0, 1), (0, 4), (1, 2), (2, 6), (4, 5), (5, 6)];
    for (routing, links) in [("xy", xy), ("yx", yx), ("xy-yx", both)] {
        let mut network = Network::new(&design(&format!("mesh.routing={routing} mesh.vcs=6")));
        carry(&mut network, &[(0, packet(0, &[6], 8)); 2]);
        assert_eq!(used(&network, 0), links);
    }
}

/// The trees of Enright Jerger, Peh and Lipasti, "Virtual Tree Coherence", on a 4x4 mesh.
#[test]
fn a_packet_forks_where_routes_part_and_no_copy_is_later_than_if_it_were_alone() {
    let all: Vec<_> = (0..16).collect();
    for (tiles, forked, apart) in [(&[3, 12, 15][..], 9, 12), (&all, 15, 48)] {
        let links = |bytes| -> u32 {
            let arrivals = alone("", packet(0, tiles, bytes));
            let mut reached: Vec<_> = arrivals.iter().map(|it| it.tile).collect();
            reached.sort_unstable();
            assert_eq!(reached, tiles);
            arrivals.iter().filter_map(|it| it.work).map(|work| work.links).sum()
        };
        assert_eq!([links(16), links(32)], [forked, 2 * apart]);
        for Arrival { tile, cycle, .. } in alone("", packet(0, tiles, 16)) {
            assert_eq!(cycle as usize, 2 + 5 * (1 + tile % 4 + tile / 4));
        }
    }
}

#[test]
fn a_short_buffer_holds_a_packet_to_one_flit_for_each_round_trip_of_a_credit() {
    // A flit is in the next buffer 3 cycles after it won the switch. It wins there at once, and its
    // credit takes 2 more.
    let last = |flits: u32| alone("mesh.vc_flits=1", packet(0, &[3], 16 * flits))[0].cycle;
    assert_eq!(last(20) - last(10), 10 * 5);
}

#[test]
fn two_packets_for_one_link_take_turns() {
    // Both ask router 1 for its east port in the same cycle.
    let packets = [(0, packet(0, &[2], 8)), (5, packet(1, &[3], 8))];
    let arrivals = carry(&mut Network::new(&design("mesh.vcs=6")), &packets);
    let late: u64 = arrivals.iter().map(|it| it.cycle - packets[it.packet as usize].0 - 17).sum();
    let requests: u32 = arrivals.iter().filter_map(|it| it.work).map(|it| it.arbitrations).sum();
    assert_eq!((late, requests), (1, 2 * 2 * 3 + 1));
}

#[test]
fn each_plane_has_its_own_width_and_clock() {
    let changes = "frequency_mhz=3000 mesh.planes=2 mesh.split=data mesh.width=6 mesh.vc_flits=8 \
        mesh.plane1.width=10 mesh.plane1.mhz=2000";
    let mut network = Network::new(&design(changes));
    let arrivals = carry(&mut network, &[(30, packet(0, &[1], 6)), (30, packet(0, &[4], 70))]);
    // 12 cycles for the one flit. Seven take 18 of the slower plane, which are 27 of the cores'.
    assert_eq!(arrivals.iter().map(|it| it.cycle).collect::<Vec<_>>(), [42, 57]);
    assert_eq!([used(&network, 0), used(&network, 1)], [[(0, 1)], [(0, 4)]]);
}

#[test]
fn idle_cycles_are_not_run() {
    let far = 1_000_000_000_000_000;
    let packets = [(0, packet(0, &[15], 8)), (far, packet(0, &[15], 8))];
    let arrivals = carry(&mut Network::new(&design("")), &packets);
    assert_eq!([arrivals[0].cycle, arrivals[1].cycle], [37, far + 37]);
}

#[test]
fn under_overload_every_packet_reaches_each_of_its_tiles_once() {
    for (seed, changes) in (0..).zip([
        "mesh.vcs=3 mesh.vc_flits=1",
        "mesh.vcs=12 mesh.vc_flits=3 mesh.routing=xy-yx mesh.columns=8",
        "mesh.vcs=6 mesh.routing=xy-yx mesh.vc_cycles=0 mesh.route_cycles=0 mesh.credit_cycles=0",
        "mesh.planes=3 mesh.split=class mesh.vcs=1 mesh.routing=yx mesh.plane1.mhz=77 mesh.mhz=1300",
        "mesh.planes=4 mesh.columns=1 mesh.plane3.width=3 mesh.vc_flits=64",
    ]) {
        let mut random = Random::new(seed, 0);
        let packets = (0..3000).map(|n| {
            let [a, b, c] = [(); 3].map(|()| random.draw());
            let to = if a % 4 == 0 { b & 0xffff | 1 } else { 1 << (b % 16) };
            let (class, bytes) = (Class::ALL[c as usize % 3], [2, 2, 40][(c >> 8) as usize % 3]);
            (n / 8, Packet { to, class, ..packet((a >> 8) as usize % 16, &[], bytes) })
        });
        let (packets, mut network) = (packets.collect::<Vec<_>>(), Network::new(&design(changes)));
        let (mut left, mut links): (Vec<_>, u64) = (packets.iter().map(|it| it.1.to).collect(), 0);
        for Arrival { packet, tile, work, .. } in carry(&mut network, &packets) {
            assert_eq!(left[packet as usize] >> tile & 1, 1, "{changes}");
            left[packet as usize] ^= 1 << tile;
            links += u64::from(work.unwrap_or_default().links);
        }
        assert!(left.iter().all(|&tiles| tiles == 0) && network.packets() == 0, "{changes}");
        let loads = network.usage().planes.into_iter().flat_map(|plane| plane.links);
        assert_eq!(loads.map(|link| link.flits).sum::<u64>(), links);
    }
}

#[test]
fn too_few_channels_for_the_classes_and_routes_are_refused() {
    let refusal =
        |changes, classes| Design::new(&settings(changes), classes).err().map(|it| it.to_string());
    for (changes, classes, least) in [
        ("mesh.vcs=2", &Class::ALL[..], 3),
        ("mesh.vcs=5 mesh.routing=xy-yx", &Class::ALL, 6),
        ("mesh.vcs=1 mesh.routing=xy-yx", &[traffic::CLASS], 2),
        ("mesh.vcs=1 mesh.routing=xy-yx mesh.planes=3 mesh.split=class", &Class::ALL, 2),
    ] {
        let why = refusal(changes, classes).unwrap();
        assert!(
            why.contains("could deadlock") && why.contains(&format!("at least {least},")),
            "{why}"
        );
    }
    assert_eq!(refusal("mesh.vcs=1 mesh.planes=3 mesh.split=class", &Class::ALL), None);
}

fn offer(changes: &str, pattern: Pattern, rate: f64, flits: u32) -> Measurement {
    let design = Design::new(&settings(&format!("cores=64 {changes}")), &[traffic::CLASS]).unwrap();
    traffic::measure(&design, Load { pattern, rate, flits, warm_up: 2000, window: 6000, seed: 1 })
}

/// The figures are BookSim 2's, for the same routers.
#[test]
fn latency_and_saturation_agree_with_booksim() {
    use Pattern::{Transpose, Uniform};
    for (pattern, rate, cycles) in
        [(Uniform, 0.01, 33.3), (Uniform, 0.1, 33.8), (Uniform, 0.3, 37.9), (Transpose, 0.01, 33.3)]
    {
        let measured = offer("", pattern, rate, 1);
        let mean = measured.latency.mean();
        assert!(
            (mean / cycles - 1.0).abs() < 0.05 && !measured.is_saturated,
            "{pattern:?} {rate}: {mean}"
        );
        assert!((measured.accepted_rate / rate - 1.0).abs() < 0.05);
    }
    let long = offer("mesh.vcs=2 mesh.vc_flits=2", Uniform, 0.1, 5).latency.mean();
    assert!((long / 48.7 - 1.0).abs() < 0.05, "{long}");
    let flooded = offer("", Uniform, 0.5, 1);
    assert!(
        flooded.is_saturated && (flooded.accepted_rate / 0.405 - 1.0).abs() < 0.1,
        "{}",
        flooded.accepted_rate
    );
    assert_eq!(
        [0.135, 0.155].map(|rate| offer("", Transpose, rate, 1).is_saturated),
        [false, true]
    );
}

#[test]
fn broadcasts_are_held_to_what_one_tile_can_take() {
    let measured = offer("cores=16", Pattern::Broadcast, 0.1, 1);
    assert!(
        measured.is_saturated && (0.04..=1.0 / 16.0).contains(&measured.accepted_rate),
        "{}",
        measured.accepted_rate
    );
}

#[test]
fn both_orders_in_one_channel_deadlock_and_apart_do_not() {
    let run = |changes| {
        offer(&format!("cores=16 mesh.routing=xy-yx {changes}"), Pattern::Uniform, 1.0, 8)
    };
    assert_eq!(run("mesh.vcs=2").stall, None);
    let stall = run("mesh.vcs=1 safeguard.channels=false").stall.unwrap();
    assert!(
        stall.buffers.iter().any(|line| line.contains("waits for a channel to router")),
        "{stall}"
    );
}

/// By hand, from BookSim 2's definitions.
#[test]
fn permutations_send_a_tile_where_their_definitions_say() {
    use Pattern::*;
    let to = |pattern: Pattern| {
        pattern.destinations(Grid { columns: 8, rows: 8 }, 0b110_001, &mut Random::new(0, 0))
    };
    assert_eq!(
        [Transpose, BitComplement, BitReverse, Shuffle, Tornado, Neighbour]
            .map(|it| to(it).ilog2()),
        [0b001_110, 0b001_110, 0b100_011, 0b100_011, 0b001_100, 0b111_010]
    );
    let to = |pattern: Pattern| {
        pattern.destinations(Grid { columns: 8, rows: 8 }, 0b000_011, &mut Random::new(0, 0))
    };
    assert_eq!(
        [Transpose, BitComplement, BitReverse, Shuffle].map(|it| to(it).ilog2()),
        [0b011_000, 0b111_100, 0b110_000, 0b000_110]
    );
}

#[test]
fn a_histogram_is_exact_for_short_times_and_close_for_long_ones() {
    let mut histogram = Histogram::default();
    [3, 3, 255, 257, 1_000_001].into_iter().for_each(|cycles| histogram.add(cycles));
    assert_eq!(histogram.counts().collect::<Vec<_>>(), [(3, 2), (255, 1), (256, 1), (999_424, 1)]);
    assert_eq!((histogram.mean(), histogram.worst()), (200_103.8, 1_000_001));
    assert_eq!([40, 50, 100].map(|percent| histogram.percentile(percent)), [3, 255, 999_424]);
    let stored = serde_json::to_string(&histogram).unwrap();
    assert_eq!(serde_json::from_str::<Histogram>(&stored).unwrap(), histogram);
}
