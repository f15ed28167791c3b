//! Scripts and Rust hooks in the kernel's place, on real programs.

use crate::common::{Folder, Measured, Run, Target, Trace, build, repository};
use frugal::policy::{
    Account, Decision, FrameRequest, FreeFrames, PickFrame, PickVictim, Policy, Residents,
    TagEvent, TagMask, Tags,
};
use frugal::{Design, Experiment, Program};

fn scripted(script: &str, options: &str, program: &str) -> (Run, Measured) {
    let folder = Folder::new();
    folder.write("own.rhai", script);
    folder.measure(&format!("--policy own.rhai {options}"), program, "")
}

#[test]
fn the_kernel_programs_exactly_the_mask_that_it_is_given() {
    let (run, result) = scripted("fn tag_mask(tags, event) { 0x50ff }", "", "fir");
    run.succeeded();
    assert_eq!(
        [result.text("design"), result.0["mechanisms"][0].as_str().unwrap()],
        ["own.rhai", "dynamic-tags"]
    );
    assert!(result.0["policy"]["source"].as_str().unwrap().contains("0x50ff"));
    let masks: Vec<_> = result
        .list("mask_changes")
        .iter()
        .map(|it| (it.0["mask"].as_u64(), it.number("bits"), it.text("event").to_owned()))
        .collect();
    let [on, off] = [(Some(0x50ff), 10, "enter".to_owned()), (None, 20, "leave".to_owned())];
    assert!(
        masks.contains(&on) && masks.iter().all(|mask| [&on, &off].contains(&mask)),
        "{masks:?}"
    );
    assert!(result.0["tag_widths"]["l1d"]["10"].as_u64() > Some(1_000_000));
}

#[test]
fn a_script_hears_every_kind_of_event_and_keeps_state() {
    let script = "const PREFIX = `seen `;
        fn init() { this.calls = 0; this.sets = #{}; }
        fn key(event) { `${event.tid} ${event.cache}` }
        fn tag_mask(tags, event) {
            this.calls += 1;
            count(event.kind);
            if event.kind == `library-load` { log(PREFIX + event.library); }
            if event.kind == `migration` && event.from == event.core { throw `no migration`; }
            // The changes add up to the set.
            let before = if event.kind == `enter` { 0 } else { this.sets[key(event)] };
            if before + event.added.len() - event.removed.len() != tags.len() { throw `lost count`; }
            this.sets[key(event)] = tags.len();
            -1
        }";
    let (folder, library) =
        (Folder::new(), build("stress_library.c", Target::GlibcDynamic, &["-shared", "-fPIC"]));
    folder.write("own.rhai", script);
    let options = "--policy own.rhai --trace trace --cores 2 --memory 900K --set kernel.timeslice=30000 --set cost.trap=0 --set cost.step=0 --set cost.register=0";
    let (run, result) = folder.measure(
        options,
        build("stress.c", Target::GlibcDynamic, &[]),
        &format!("1 24 {}", library.display()),
    );
    run.succeeded().said(&["own.rhai: seen stress_library"]);
    for kind in [
        "enter",
        "first-touch",
        "allocation",
        "free",
        "swap",
        "library-load",
        "library-unload",
        "switch",
        "migration",
    ] {
        assert!(result.counter(&format!("policy.{kind}")) > 0, "{kind}");
    }
    assert_eq!(result.counter("policy.first-touch"), result.counter("dynamic-tags.first_traps"));
    assert_eq!(
        Trace::read(&folder, "trace").events("log").count() as u64,
        result.counter("policy.library-load")
    );
}

#[test]
fn a_scripts_work_is_charged_in_cycles_and_energy() {
    let run = |rounds: u64| {
        let script = format!(
            "fn tag_mask(tags, event) {{ count(`calls`); let sum = 0; for n in 0..{rounds} {{ sum += n; }} -1 }}"
        );
        scripted(&script, "--cores 1", "fir").1
    };
    let [none, some, twice] = [1, 1001, 2001].map(run);
    let more = |result: &Measured| {
        result.counter("kernel.instructions") - none.counter("kernel.instructions")
    };
    assert_eq!(more(&twice), 2 * more(&some));
    assert!((1..10).contains(&(more(&some) / none.counter("policy.calls") / 1000)));
    assert_eq!(some.number("cycles") - none.number("cycles"), more(&some));
    // The price table's kernel instruction.
    assert!(
        (some.energy("kernel") - none.energy("kernel") - 66.0 * more(&some) as f64).abs() < 1.0
    );
}

#[test]
fn the_wrong_script_is_traced_to_an_instruction_and_an_event() {
    let (folder, script) = (Folder::new(), repository("examples/policies/wrong.rhai"));
    let (run, result) = folder.measure(
        &format!("--policy {} --set kernel.allocator=scatter", script.display()),
        "dct",
        "",
    );
    run.ended_with(123).said(&[
        "violation: wrong-line",
        "(dct.c:",
        "the cause, tick ",
        "after the first-touch of page",
        "wrong.rhai:3",
    ]);
    let found = &result.list("violations")[0];
    assert!(found.text("cause").contains("are equal") && found.number("line") > 0);
}

#[test]
fn a_wrong_mask_that_no_access_shows_is_a_warning() {
    let script = "fn tag_mask(tags, event) { if event.kind == `allocation` { 0 } else { -1 } }";
    scripted(script, "", "fir").0.succeeded().said(&["a mask was wrong", "after the allocation"]);
}

#[test]
fn a_script_picks_the_frames_and_the_victims() {
    let folder = Folder::new();
    folder.write(
        "own.rhai",
        "fn pick_frame(free, event) { if !event.code { free.next(0x90000 + event.page % 256) } }",
    );
    folder.measure("--policy own.rhai --trace trace", "fir", "").0.succeeded();
    let trace = Trace::read(&folder, "trace");
    assert!(trace.events("page-mapped").count() > 5);
    let frames = |rights| trace.events("page-mapped").filter(move |it| it.text("rights") == rights);
    let as_asked = |it: &Measured| it.number("frame") == 0x90000 + it.number("page") % 256;
    assert!(frames("rw-").all(as_asked) && !frames("r-x").any(as_asked));

    // Even the worst choice, the page that came in last, lets the program end.
    let newest = "fn init() { this.order = #{}; this.time = 0; }
        fn pick_frame(free, event) { let frame = free.next(0); this.time += 1; this.order[`${frame}`] = this.time; frame }
        fn pick_victim(pages) {
            let best = pages[0].frame;
            for page in pages { if this.order[`${page.frame}`] > this.order[`${best}`] { best = page.frame; } }
            count(`victims`);
            best
        }";
    let (run, result) = scripted(newest, "--memory 80K --with hetero-tags", "adpcm");
    assert!(run.succeeded().stdout.contains("ok") && result.counter("kernel.evictions") > 10);
    assert_eq!(result.counter("policy.victims"), result.counter("kernel.evictions"));
}

#[test]
fn the_example_allocator_narrows_tags_on_scattered_memory() {
    let folder = Folder::new();
    std::fs::copy(repository("examples/policies/allocator.rhai"), folder.path("allocator.rhai"))
        .unwrap();
    folder.frugal("compare --json all --set kernel.allocator=scatter --with dynamic-tags --with dynamic-tags+allocator.rhai", "dct", "").succeeded();
    let results = Measured(serde_json::from_str(&folder.read("all")).unwrap()).list("results");
    let tags =
        |design| results.iter().find(|it| it.text("design") == design).unwrap().energy("tags");
    assert!(tags("dynamic-tags+allocator.rhai") < 0.9 * tags("dynamic-tags"));
}

#[test]
fn a_faulty_script_is_refused_with_its_file_and_line() {
    let hook = |body: &str| format!("\nfn tag_mask(tags, event) {{\n{body}\n}}");
    let cases = [
        (hook("let x = ;"), 3, "Unexpected"),
        (hook("`text`"), 2, "must return an integer"),
        (hook("1.5"), 2, "not a value of type f64"),
        (hook("event.knid"), 3, "knid"),
        (hook("tags[99]"), 3, "out of bounds"),
        (hook("1 / tags.len()"), 3, "Division by zero"),
        (hook("throw `gave up`"), 3, "gave up"),
        (hook("let n = 0; while true { n = 1 - n; }"), 2, "a loop may be endless"),
        (hook("let all = [1]; loop { all += all; }"), 2, "too much memory"),
        (hook("let all = []; loop { all.push(1); }"), 2, "too much memory"),
        (hook("let text = `a`; loop { text += text; }"), 2, "too much memory"),
        (
            hook(
                "let all = []; all.pad(99, 0); let copy = all; while copy.all(|a| all.all(|b| a == b)) {}",
            ),
            3,
            "endless",
        ),
        (
            hook(
                "let row = []; row.pad(999, 0); let all = #{}; for n in 0..999999 { all[`${n}`] = row; }",
            ),
            2,
            "too much memory",
        ),
        (hook("let f = || 1; loop { let g = f; f = || g.call(); }"), 2, "one call has taken"),
        (hook("let n = 1; this.f = || n; 0"), 2, "closure"),
        (hook("0") + "\nfn pick_frames(free, event) {}", 5, "did you mean `pick_frame`?"),
        (hook("tag_mask(tags, event)"), 2, "calls nest"),
        (hook("sleep(1000); 0"), 3, "cannot sleep"),
        (hook("import `other` as other; 0"), 3, "import"),
        (hook("eval(`1`)"), 3, "eval"),
        (hook("open_file(`secret`)"), 3, "open_file"),
        (hook("count(`down`, -1); 0"), 3, "cannot go down"),
        (
            format!(
                "fn init() {{ this.all = []; }}{}",
                hook("let more = []; more.pad(3000, 0); this.all.push(more); -1")
            ),
            0,
            "too much memory",
        ),
        (
            "\nfn pick_frame(free, event) { 0x80000 }".to_owned(),
            2,
            "frame 0x80000, which is not free",
        ),
        ("\nfn pick_frame(free, event) { 7 }".to_owned(), 2, "does not exist"),
        ("\nfn pick_victim(pages) { 0x80000 }".to_owned(), 2, "not among its pages"),
        ("\nfn tag_mask(tags) { 0 }".to_owned(), 2, "`fn tag_mask(tags, event)`"),
        ("\nfn tag_masks(tags, event) { 0 }".to_owned(), 2, "did you mean `tag_mask`?"),
        (format!("let total = 0;{}", hook("0")), 1, "this.total"),
        (format!("loop {{ }}{}", hook("0")), 1, "endless"),
        (String::new(), 1, "defines none"),
    ];
    let folder = Folder::new();
    folder.write("other.rhai", "");
    for (script, line, why) in cases {
        folder.write("own.rhai", &script);
        let place = if line == 0 { "own.rhai:".to_owned() } else { format!("own.rhai:{line}: ") };
        folder.frugal("run --memory 80K --policy own.rhai", "adpcm", "1").refused(&[&place, why]);
        folder.frugal("check-policy own.rhai", "", "").ended_with(125).said(&[&place, why]);
    }
    folder.frugal("run --policy absent.rhai", "fir", "").refused(&["absent.rhai"]);
}

struct Rust;

impl TagMask for Rust {
    fn tag_mask(&mut self, tags: &Tags, _: &TagEvent, account: &mut Account) -> Decision {
        account.count("masks", 1);
        account.steps(10);
        Ok(Some((1 << tags.width()) - 1))
    }
}

impl PickFrame for Rust {
    fn pick_frame(
        &mut self,
        request: &FrameRequest,
        free: &FreeFrames,
        account: &mut Account,
    ) -> Decision {
        account.count("frames", 1);
        Ok(Some(free.next(free.all().start + request.page % 16)))
    }
}

impl PickVictim for Rust {
    fn pick_victim(&mut self, pages: &mut dyn Residents, account: &mut Account) -> Decision {
        account.count("victims", 1);
        Ok(pages.first_from(0).map(|page| page.frame))
    }
}

#[test]
fn the_same_hooks_are_traits() {
    let policy = Policy::new("rust").tag_mask(|| Rust).pick_frame(|| Rust).pick_victim(|| Rust);
    let design = Design::default().set("memory", "80K").unwrap().policy(&policy).unwrap();
    let result = Experiment::new(Program::new("adpcm")).run(&design).unwrap();
    assert_eq!((result.status, result.design.as_str()), (0, "rust"));
    assert!(
        ["masks", "frames", "victims"]
            .iter()
            .all(|name| result.counter(&format!("policy.{name}")) > 0)
    );
    assert!(
        result
            .mask_changes
            .iter()
            .any(|change| change.event == "first-touch" && change.frame.is_some())
    );
    assert_eq!(policy.check(&Design::default()).unwrap().failure(), None);
    assert!(design.policy(&policy).is_err());
}

#[test]
fn work_inside_a_closure_is_charged() {
    let [idle, busy] = [0, 1000].map(|rounds| {
        let script = format!("fn tag_mask(tags, event) {{ [0].map(|x| {{ for n in 0..{rounds} {{ x += n; }} }}); count(`calls`); -1 }}");
        scripted(&script, "--set clock=instructions", "fir").1
    });
    let more = busy.counter("kernel.instructions") - idle.counter("kernel.instructions");
    assert!(more >= 1000 * busy.counter("policy.calls") && more > 0);
}

#[test]
fn an_allocator_that_never_picks_is_pointed_out() {
    let allocator = repository("examples/policies/allocator.rhai");
    let (run, _) = scripted(&std::fs::read_to_string(allocator).unwrap(), "", "fir");
    run.succeeded().said(&["no frame was picked"]);
}
