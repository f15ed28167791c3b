//! From the machine's sites under their chains of calls, to functions under theirs.

use std::collections::{BTreeMap, BTreeSet};

use frugal_emu::sites::{self, Place, Sites};

use super::{Names, row, sum};
use crate::Site;
use crate::result::stacks::{Call, Leaf, Stacks};

/// Each of `sites` is the sum of one of `groups`.
pub(super) fn stacks(
    names: &Names,
    counted: &Sites,
    sites: &[Site],
    groups: &[&[&sites::Site]],
) -> Stacks {
    let mut leaves: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (site, group) in sites.iter().zip(groups) {
        for &raw in *group {
            let key = (raw.chain.last_call(), &site.object, &site.function, site.function_address);
            leaves.entry(key).or_default().push(raw);
        }
    }
    // Calls under which nothing was counted are left out, and the others numbered anew.
    let all = &counted.chains.calls;
    let mut needed = BTreeSet::new();
    for &(under, ..) in leaves.keys() {
        let mut chain = std::iter::successors(under, |&call| all[call].under.last_call());
        chain.find(|&call| !needed.insert(call));
    }
    let needed: Vec<_> = needed.into_iter().collect();
    let renumber = |call: Option<usize>| needed.binary_search(&call?).ok();
    let places: BTreeSet<_> = needed.iter().map(|&call| Place::Code(all[call].at)).collect();
    let places: Vec<_> = places.into_iter().collect();
    let named: BTreeMap<_, _> = places.iter().zip(names.sites(&places)).collect();
    let call = |&index: &usize| {
        let Site { object, address, function, function_address, file, line, .. } =
            named[&Place::Code(all[index].at)].clone();
        let (under, times) = (renumber(all[index].under.last_call()), all[index].times);
        Call { under, object, address, function, function_address, file, line, times }
    };
    let (counters, keys): (Vec<_>, Vec<_>) =
        counted.counters().map(|(counter, spec)| (counter, spec.name)).unzip();
    let leaves =
        leaves.into_iter().map(|((under, object, function, function_address), raw)| Leaf {
            under: renumber(under),
            object: object.clone(),
            function: function.clone(),
            function_address,
            executed: raw.iter().map(|site| site.executed).sum(),
            counters: row(&keys, &sum(&counters, &raw)),
        });
    Stacks { calls: needed.iter().map(call).collect(), leaves: leaves.collect() }
}
