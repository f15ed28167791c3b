//! All that the page holds of one run besides its totals and its sites.

use frugal_emu::energy::Part;
use frugal_emu::network::{Histogram, MOST_PLANES};
use serde_json::{Value, json};

use super::clipped;
use crate::RunResult;
use crate::report::snoops::{title, verdict};
use crate::report::summary::MISS_RATES;
use crate::report::table::shortened;
use crate::report::units::count;
use crate::report::{
    mean_tag_bits, measured, measures, overheads, switches, translated_by, whereabouts,
};
use crate::result::timeline::Stretch;
use crate::result::{ContendedLine, LineUser, TOTAL, Violation};

const LONGEST_LIST: usize = 5000;
/// Two for the chip, and three for each of its cores.
const MOST_REGISTER_FILES: usize = 2 + 3 * 64;
/// Of a plan or a policy's script, in characters.
const LONGEST_FILE: usize = 100_000;

pub(super) fn of(result: &RunResult, most_milestones: usize) -> Value {
    let settings = result.config.iter().map(|(key, value)| (key, value.to_string()));
    let rates = MISS_RATES.map(|(name, misses, accesses)| {
        let cache = name.to_lowercase();
        let has_tags = result.tag_widths.contains_key(cache.as_str());
        json!({
            "name": name,
            "accesses": result.counter(accesses),
            "misses": result.counter(misses),
            "tag_bits": has_tags.then(|| mean_tag_bits(result, &cache)),
        })
    });
    let mut detail = json!({
        "version": result.version,
        "status": result.status,
        "mechanisms": result.mechanisms,
        "programs": result.programs,
        "objects": result.objects,
        "settings": settings.collect::<Vec<_>>(),
        "prices": result.prices,
        "plan": result.plan.as_ref().and_then(|plan| crate::plan_file::to_text(plan).ok()),
        "policy": result.policy,
        "region_of_interest": result.region_of_interest,
        "max_instructions": result.max_instructions,
        "terminals": result.terminals,
        "counters": result.counters.iter().collect::<Vec<_>>(),
        "rates": rates,
        "translated_by": translated_by(result, |name| result.counter(name)),
        "overheads": overheads(result),
        "peak_memory": result.peak_memory,
        "boot": result.boot,
        "modes": result.modes.iter().collect::<Vec<_>>(),
        "violations": result.violations.iter().map(violation).collect::<Vec<_>>(),
        "shared_regions": shared_regions(result),
        "snoops_by_core": result.snoops_by_core,
        "mesh": mesh(result),
        "seeks_contention": result.seeks_contention(),
        "contended_lines": result.contended_lines.iter().map(contended).collect::<Vec<_>>(),
        "registers": result.registers.iter().take(MOST_REGISTER_FILES).collect::<Vec<_>>(),
        "switches": (result.counter("kernel.preemptions") > 0)
            .then(|| switches::figures(result).map(|(name, it)| (name, switches::show(it)))),
        "timeline": timeline(result, most_milestones.min(LONGEST_LIST)),
    });
    let mut left_out = Vec::new();
    bound("", &mut detail, &mut left_out);
    left_out.truncate(LONGEST_LIST);
    detail["left_out"] = json!(left_out);
    detail
}

/// A script's numbers have only 53 bits.
fn hex(address: u64) -> String {
    format!("{address:#x}")
}

fn violation(found: &Violation) -> Value {
    json!({
        "kind": found.kind,
        "count": found.count,
        "core": found.core,
        "pc": hex(found.pc),
        "whereabouts": clipped(&whereabouts(&found.function, &found.file, found.line)),
        "address": found.accessed().map(hex),
        "detail": found.detail,
        "history": found.history,
        "cause": found.cause,
    })
}

fn mesh(result: &RunResult) -> Option<Value> {
    let latency = |all: &Histogram| {
        json!({
            "counts": all.counts().collect::<Vec<_>>(),
            "count": all.count(),
            "mean": all.mean(),
            "median": all.percentile(50),
            "p99": all.percentile(99),
            "worst": all.worst(),
        })
    };
    let mesh = result.mesh.as_ref()?;
    Some(json!({
        "columns": mesh.network.columns.max(1),
        "rows": mesh.network.rows.max(1),
        "megahertz": result.setting("frequency_mhz").max(1),
        "planes": mesh.network.planes.iter().take(MOST_PLANES).collect::<Vec<_>>(),
        "memory_controllers": mesh.memory_controllers,
        "packet_latency": latency(&mesh.packet_latency),
        "miss_latency": latency(&mesh.miss_latency),
    }))
}

/// A row for each mapping.
fn shared_regions(result: &RunResult) -> Vec<Value> {
    let rows = result.shared_regions.iter().flat_map(|region| {
        region.mappings.iter().map(|mapping| {
            json!({
                "name": clipped(&region.name),
                "size": region.bytes,
                "process": mapping.process,
                "address": hex(mapping.address),
                "bytes": mapping.bytes,
                "rights": mapping.rights,
                "cores": mapping.cores,
            })
        })
    });
    rows.collect()
}

fn contended(line: &ContendedLine) -> Value {
    let user = |user: &LineUser| {
        let mut row = json!(user);
        row["address"] = json!(hex(user.address));
        row
    };
    json!({
        "process": line.process,
        "address": hex(line.address),
        "title": clipped(&title(line)),
        "verdict": verdict(line),
        "true_sharing": line.true_sharing,
        "false_sharing": line.false_sharing,
        "users": line.users.iter().map(user).collect::<Vec<_>>(),
    })
}

fn timeline(result: &RunResult, most_milestones: usize) -> Value {
    let stretch = |stretch: &Stretch| {
        let power = |name: &str| {
            let parts = Part::ALL.into_iter().zip(stretch.milliwatts);
            parts.filter(|(part, _)| name == TOTAL || part.name() == name).map(|it| it.1).sum()
        };
        let milliwatts: Vec<_> = measures().into_iter().map(|it| measured(power, it)).collect();
        let Stretch { start, end, energy, .. } = stretch;
        let energy: f64 = energy.iter().map(|spent| spent.0).sum();
        json!({"start": start, "end": end, "energy": energy, "milliwatts": milliwatts})
    };
    let timeline = &result.timeline;
    json!({
        "stretches": result.stretches().iter().map(stretch).collect::<Vec<_>>(),
        "nanoseconds_per_cycle": result.nanoseconds(1),
        "counted_cycles": timeline.counted_cycles,
        "tag_lookups": timeline.tag_lookups,
        "tag_bits": timeline.tag_bits,
        "events": timeline.events,
        "milestones": timeline.milestones.iter().take(most_milestones).collect::<Vec<_>>(),
        "milestones_left_out": timeline
            .milestones_left_out
            .saturating_add(timeline.milestones.len().saturating_sub(most_milestones) as u64),
    })
}

/// Cuts every long list and text in `value`, and says which.
fn bound(name: &str, value: &mut Value, left_out: &mut Vec<String>) {
    let mut note = |most: usize, what| {
        let (name, most) = (clipped(&name.replace('_', " ")), count(most as u64));
        left_out.push(format!("Only the first {most} {what} of “{name}” are here."));
    };
    match value {
        Value::String(text) if text.chars().count() > LONGEST_FILE => {
            *text = shortened(text, LONGEST_FILE);
            note(LONGEST_FILE, "characters");
        }
        Value::Array(items) => {
            if items.len() > LONGEST_LIST {
                items.truncate(LONGEST_LIST);
                note(LONGEST_LIST, "entries");
            }
            items.iter_mut().for_each(|item| bound(name, item, left_out));
        }
        Value::Object(fields) => {
            fields.iter_mut().for_each(|(name, field)| bound(name, field, left_out));
        }
        _ => {}
    }
}
