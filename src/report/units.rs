//! Numbers for people.

/// `1,234,567`
pub(crate) fn count(number: u64) -> String {
    let digits = number.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// Four figures or so, in the unit that suits; each of `units` is a thousand of the one before.
fn scaled(mut value: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value.abs() >= 999.95 && unit + 1 < units.len() {
        (value, unit) = (value / 1000.0, unit + 1);
    }
    let decimals = if value.abs() >= 99.995 { 1 } else { 2 };
    format!("{value:.decimals$} {}", units[unit])
}

pub(crate) fn energy(picojoules: f64) -> String {
    scaled(picojoules, &["pJ", "nJ", "µJ", "mJ", "J"])
}

pub(super) fn duration(cycles: u64, megahertz: u64) -> String {
    scaled(cycles as f64 * 1000.0 / megahertz.max(1) as f64, &["ns", "µs", "ms", "s"])
}

/// `part` as a percentage of `whole`, or a dash if there is no whole.
pub(crate) fn share(part: f64, whole: f64) -> String {
    let percent = 100.0 * part / whole;
    match percent {
        _ if whole == 0.0 => "-".to_owned(),
        0.0 | 1.0.. => format!("{percent:.1}%"),
        0.01.. => format!("{percent:.2}%"),
        _ => "<0.01%".to_owned(),
    }
}

/// The change from `old` to `new`; nothing if there is none, or if `old` is zero.
pub(super) fn change(old: f64, new: f64) -> String {
    match 100.0 * (new - old) / old {
        _ if old == new || old == 0.0 => String::new(),
        percent if percent.abs() < 0.995 => format!("{percent:+.2}%"),
        percent if percent < 1000.0 => format!("{percent:+.1}%"),
        _ => format!("x{:.0}", new / old),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_take_the_unit_that_suits_them() {
        assert_eq!([0, 999, 1000, 1_234_567].map(count), ["0", "999", "1,000", "1,234,567"]);
        assert_eq!(
            [0.0, 999.96, 123_456.0, 5e12].map(energy),
            ["0.00 pJ", "1.00 nJ", "123.5 nJ", "5.00 J"]
        );
        assert_eq!(duration(1_000_000, 500), "2.00 ms");
        assert_eq!([share(1.0, 8.0), share(1.0, 1e6), share(0.0, 0.0)], ["12.5%", "<0.01%", "-"]);
        assert_eq!(
            [change(200.0, 50.0), change(1.0, 30.0), change(3.0, 3.0)],
            ["-75.0%", "x30", ""]
        );
    }
}
