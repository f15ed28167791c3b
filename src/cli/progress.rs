//! A line that says how far a long run has come. It shares the terminal with the guest, so it goes
//! whenever the guest writes or reads, and never stands on a line that the guest has begun.

use std::io::IsTerminal;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use frugal_kernel::files::Onlooker;
use indicatif::{ProgressBar, ProgressStyle};

use crate::Experiment;
use crate::report::units::count;

/// It appears after this long, and this long after the guest last used the terminal.
const PATIENCE: Duration = Duration::from_secs(1);
const REFRESH: Duration = Duration::from_millis(200);

#[derive(Debug)]
struct State {
    began: Instant,
    due: Instant,
    instructions: u64,
    /// How many passes are using the terminal now.
    users: usize,
    mid_line: bool,
    bar: Option<ProgressBar>,
}

#[derive(Debug)]
pub(super) struct Progress(Mutex<State>);

impl Progress {
    /// Shows it while `job` runs an experiment, if standard error is a terminal.
    pub fn during<T>(
        experiment: &mut Experiment,
        quiet: bool,
        job: impl FnOnce(&Experiment) -> T,
    ) -> T {
        if !quiet && std::io::stderr().is_terminal() {
            let began = Instant::now();
            let state = State {
                began,
                due: began + PATIENCE,
                instructions: 0,
                users: 0,
                mid_line: false,
                bar: None,
            };
            experiment.access.onlooker = Some(Arc::new(Self(Mutex::new(state))));
        }
        let outcome = job(experiment);
        experiment.access.onlooker.take().inspect(|progress| progress.make_way());
        outcome
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Onlooker for Progress {
    fn progress(&self, instructions: u64) {
        let (mut state, now) = (self.state(), Instant::now());
        state.instructions += instructions;
        if now < state.due || state.users > 0 || state.mid_line {
            return;
        }
        let seconds = (now - state.began).as_secs_f64();
        let text = format!(
            "frugal: {} million instructions in {seconds:.0} s, {:.0} million a second",
            count(state.instructions / 1_000_000),
            state.instructions as f64 / seconds / 1e6
        );
        let style = ProgressStyle::with_template("{wide_msg}").expect("the template is valid");
        state
            .bar
            .get_or_insert_with(|| ProgressBar::no_length().with_style(style))
            .set_message(text);
        state.due = now + REFRESH;
    }

    fn make_way(&self) {
        let mut state = self.state();
        state.users += 1;
        state.bar.take().inspect(ProgressBar::finish_and_clear);
    }

    fn resume(&self, written: &[u8]) {
        let mut state = self.state();
        state.users -= 1;
        state.mid_line = written.last().is_some_and(|&byte| byte != b'\n');
        state.due = Instant::now() + PATIENCE;
    }
}
