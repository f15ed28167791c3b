//! What a run leaves behind: the checker's findings, the sleepers of a deadlock, and the outcome.

use std::collections::BTreeMap;

use frugal_emu::Job;
use frugal_emu::address::{PAGE_SIZE, VirtAddr};
use frugal_emu::cache::Side;
use frugal_emu::checker::Kind;

use crate::Kernel;
use crate::cost::site;
use crate::event::{Event, Tid};
use crate::gauge::{self, Reading};
use crate::kernel::StartError;
use crate::outcome::{Ending, Finding, Outcome, Sleeper, TABLE_BYTES};
use crate::task::{Channel, FutexKey, State};

const EVENTS_PER_FINDING: usize = 5;

impl Kernel {
    /// No kernel event can have come between these violations and now.
    pub(crate) fn record_violations(&mut self, running: Option<Tid>) {
        for violation in self.chip.machine.take_violations() {
            self.violations += 1;
            if Finding::is_new(&mut self.findings, &violation) {
                let page = running.map(|id| (self.threads[&id].space, violation.address.page()));
                let concerns = |event: &Event| {
                    event.placement().is_some_and(|at| Some((at.space, at.page)) == page)
                };
                let events = self.chip.history.iter().rev().filter(|(_, _, event)| concerns(event));
                let describe = |(tick, core, event): &(u64, usize, Event)| {
                    format!("tick {tick}, core {core}: {event}")
                };
                let mut history: Vec<_> = events.take(EVENTS_PER_FINDING).map(describe).collect();
                history.reverse();
                let blamed = |side: Side| {
                    self.chip.journal.blame.get(&(running?, side)).filter(|_| {
                        violation.kind == Kind::WrongLine
                            && violation.detail.contains(&side.name().to_uppercase())
                    })
                };
                let cause = Side::ALL.into_iter().find_map(blamed).cloned();
                let kind = violation.kind.name().to_owned();
                self.chip.timeline.mark(&self.chip.machine, violation.core, "violation", kind);
                self.findings.push(Finding { violation, times: 1, history, cause });
                self.stop_for_finding(running);
            }
        }
    }

    pub(crate) fn sleepers_for_good(&self) -> Vec<Sleeper> {
        let sleeper = |(&id, thread): (&Tid, &crate::task::Thread)| {
            let State::Blocked(wait, _) = &thread.state else {
                return None;
            };
            let (mut waits_for, mut word) = (wait.what.to_owned(), None);
            if let Some(&Channel::Futex(FutexKey::Private(space, address))) = wait.channels.first()
            {
                word = self.vm.space(space).and_then(|space| space.locate(address));
                let mut threads = self.threads.iter();
                waits_for = match threads
                    .find(|(_, other)| (other.space, other.clear_on_exit) == (space, address))
                {
                    Some((other, _)) => format!("thread {other} to end"),
                    None => format!("the futex at {address}"),
                };
            }
            let call = VirtAddr(thread.saved.pc.0.wrapping_sub(4));
            Some(Sleeper { thread: id, at: self.spot(id, &thread.saved, call), waits_for, word })
        };
        self.threads.iter().filter_map(sleeper).collect()
    }

    /// Clears away what is left, and says how the run went.
    pub fn finish(&mut self, mut ending: Ending) -> Result<Outcome, StartError> {
        if !matches!(ending, Ending::Interrupted(_)) {
            self.chip.machine.drain_mesh();
        }
        self.record_violations(None);
        if let (Ending::Finished, Some(stall)) = (&ending, self.chip.machine.stall()) {
            ending = Ending::Stuck(stall.to_string());
        }
        self.detach();
        let Reading { cycles, entries, timeline, unmeasured } = gauge::read(
            &mut self.chip.machine,
            &self.lead_in,
            &self.interest,
            &mut self.chip.timeline,
        );
        unmeasured.iter().for_each(|why| self.warn(format!("nothing was counted: {why}")));
        // What is left is cleared away uncounted, so that its shared pages reach their files.
        self.chip.machine.set_counting(false);
        for id in self.threads.keys().copied().collect::<Vec<_>>() {
            self.remove_thread(Job { core: 0, name: site::SCHEDULER }, id);
        }
        self.record_violations(None);
        let flushed = self.chip.trace.sink.as_mut().map_or(Ok(()), |sink| sink.flush());
        if let Some(error) = self.chip.trace.error.take().or(flushed.err())
            && error.kind() != std::io::ErrorKind::BrokenPipe
        {
            self.warn(format!("the trace is incomplete: {error}"));
        }
        let mut figures =
            BTreeMap::from([(TABLE_BYTES.to_owned(), self.vm.peak_tables * PAGE_SIZE)]);
        figures.extend(
            self.chip.policies.iter().flat_map(|policy| policy.figures(&mut self.chip.machine)),
        );
        figures.extend(self.switch_figures());
        self.files.take_complaints().into_iter().for_each(|complaint| self.warn(complaint));
        if let Some(blame) = self.chip.journal.first_blame.take().filter(|_| self.violations == 0) {
            self.warn(format!("a mask was wrong, though no access showed it: {blame}"));
        }
        if let more @ 1.. = self.chip.journal.changes_left_out {
            figures.insert("mask_changes.left_out".to_owned(), more);
        }
        // Clearing away writes shared pages to their files, which may fail too.
        if let Some(why) = self.failure() {
            return Err(StartError::Other(why.clone()));
        }
        Ok(Outcome {
            ending,
            timeline,
            figures,
            mask_changes: std::mem::take(&mut self.chip.journal.changes),
            policy_counters: std::mem::take(self.chip.journal.counters(&self.chip.machine)),
            exits: self.exits.clone(),
            cycles,
            interest_entries: entries,
            findings: std::mem::take(&mut self.findings),
            violations: self.violations,
            images: self.images(),
            shared_regions: self.vm.shared.take(),
            peak_memory: self.vm.usage().peak_frames * PAGE_SIZE,
            warnings: std::mem::take(&mut self.warnings),
        })
    }
}
