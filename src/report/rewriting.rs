//! What `frugal rewrite` has done.

use frugal_toolchain::Symbols;
use frugal_toolchain::rewriting::LINKAGE;

use super::printable;
use super::units::count;
use crate::result::registers::RegisterFile;
use crate::rewriting::Rewritten;

fn celsius(temperature: Option<f64>) -> String {
    temperature.map_or("runaway".to_owned(), |it| format!("{it:.2}"))
}

/// The steady peak of the hottest core's file of this kind, if cores were counted apart.
fn hottest_core(files: &[RegisterFile], kind: &str) -> Option<String> {
    let own = files.iter().filter(|it| it.core.is_some() && it.file == kind);
    own.map(RegisterFile::steady_peak_c).reduce(|a, b| Some(a?.max(b?))).map(celsius)
}

fn file(rewritten: &Rewritten, number: usize) -> String {
    let (before, after) = (&rewritten.before[number], &rewritten.after[number]);
    let change = &rewritten.rewriting.files[number];
    let (partitions, total) = (before.weights.len(), before.weights.iter().sum::<u64>());
    let line = |name: &str, show: &dyn Fn(&RegisterFile) -> String| {
        format!("  {name:<34}{:>9}{:>9}", show(before), show(after))
    };
    let share = |part: u64| format!("{:.1}%", 100.0 * part as f64 / total as f64);
    let title = format!("{} registers, {partitions} partitions", before.file);
    let imbalance = line("imbalance", &|it| format!("{:.3}", it.imbalance));
    let mut lines = vec![
        format!("{title:<36}{:>9}{:>9}{:>9}", "before", "after", "bound"),
        format!("{imbalance}{:>9.3}", change.bound(partitions)),
        line("imbalance in the worst window", &|it| format!("{:.3}", it.worst_window.imbalance)),
        line("steady peak, C", &|it| celsius(it.steady_peak_c())),
        line("steady peak of that window, C", &|it| celsius(it.worst_window.steady_peak_c)),
        line("transient peak, C", &|it| celsius(it.transient_peak_c)),
    ];
    let hottest = [&rewritten.before, &rewritten.after].map(|it| hottest_core(it, &before.file));
    if let [Some(before), Some(after)] = hottest {
        lines.push(format!("  {:<34}{before:>9}{after:>9}", "steady peak of the hottest core, C"));
    }
    lines.push(format!(
        "  {} accesses: {} pinned, {} confined to registers 8 to 15, {} free",
        count(total),
        share(change.pinned.iter().sum()),
        share(change.confined),
        share(change.free),
    ));
    lines.join("\n") + "\n\n"
}

pub(crate) fn rewriting(rewritten: &Rewritten) -> String {
    let Rewritten { original, rewriting, before, compared, .. } = rewritten;
    let used = (0..2).filter(|&it| before[it].weights.iter().any(|&weight| weight > 0));
    let mut text: String = used.map(|it| file(rewritten, it)).collect();
    let moves = rewriting.moves;
    text += &format!(
        "Temperatures rest on the assumed heat.* settings.\n\
         Registers renamed: {}. Live ranges moved: {}, exchanged: {}.\n\
         Verified: the same definitions reach every use, and {}.\n\
         Functions that ran and were left alone: {}\n",
        count(moves.renamings),
        count(moves.migrations),
        count(moves.exchanges),
        compared.map_or("a second run did the same".to_owned(), |instructions| {
            format!("{} instructions did the same in lock step", count(instructions))
        }),
        count(rewriting.left_alone.len() as u64),
    );
    let symbols = Symbols::new(&original.bytes);
    let (stubs, others): (Vec<_>, Vec<_>) =
        rewriting.left_alone.iter().partition(|it| it.reason == LINKAGE);
    for it in others {
        let name = symbols.function(it.address);
        let name = name.map_or(format!("{:#x}", it.address), |name| printable(&name.to_string()));
        text += &format!("  {name}, {} accesses: {}\n", count(it.accesses), it.reason);
    }
    if !stubs.is_empty() {
        let accesses = count(stubs.iter().map(|it| it.accesses).sum());
        text += &format!("  linkage stubs, {accesses} accesses: {} of them\n", stubs.len());
    }
    text
}
