//! What the commands show.

use crate::common::{Folder, Target, build_text, repository};

/// The cells of the first line of `text` that has `key`.
#[track_caller]
fn row<'a>(text: &'a str, key: &str) -> Vec<&'a str> {
    let line = text
        .lines()
        .find(|line| line.contains(key))
        .unwrap_or_else(|| panic!("no `{key}` in:\n{text}"));
    line.split("  ").map(str::trim).filter(|cell| !cell.is_empty()).collect()
}

const SOURCE: &str = "volatile char pages[100][4096];
__attribute__((noipa)) void stride(void) {
    for (int n = 0; n < 1200; n++)
        pages[n % 100][0] = 1; /* the store */
}
__attribute__((noipa)) void spin(void) { for (int n = 0; n < 20000; n++) asm(\"nop\"); }
int main(void) { stride(); spin(); return 0; }
";

#[test]
fn the_demo_sets_the_baseline_beside_the_mechanisms() {
    let text = Folder::new().frugal("demo", "", "").succeeded().stdout;
    assert_eq!(text.matches("fft: ok").count(), 1, "only one pass is heard");
    assert_eq!(
        row(&text, "baseline"),
        ["baseline", "dtlb-16", "dtt", "hetero-tags", "dynamic-tags", "low-power"]
    );
    let translation = row(&text, "data_translation");
    assert!(translation[1].ends_with(" µJ") && translation[5].starts_with('-'), "{translation:?}");
    assert_eq!(row(&text, "violations"), ["violations", "0", "0", "0", "0", "0", "0"]);
    let unchecked = Folder::new().frugal("demo --set checker=false", "", "").succeeded().stdout;
    assert_eq!(row(&unchecked, "violations")[1], "not checked");
}

#[test]
fn the_summary_goes_to_standard_error_and_names_what_spends_most() {
    let run = Folder::new()
        .frugal("run", build_text("two.c", SOURCE, Target::Glibc, &[]), "")
        .succeeded();
    assert_eq!(run.stdout, "");
    let after =
        |head: &str| run.stderr.lines().skip_while(|line| !line.contains(head)).nth(1).unwrap();
    assert!(after("Function").contains("spin") || after("Function").contains("stride"));
    assert!(
        after("Address").contains(" sb ") && after("Address").ends_with("two.c:4"),
        "{}",
        run.stderr
    );
    assert!(
        row(&run.stderr, "data_translation")[1].ends_with('J')
            && row(&run.stderr, "D-TLB")[3].ends_with('%')
    );
}

#[test]
fn annotate_shows_source_and_disassembly_with_their_counts() {
    let folder = Folder::new();
    folder.measure("", build_text("two.c", SOURCE, Target::Glibc, &[]), "");
    let annotate = |options: &str| {
        folder.frugal(&format!("annotate result.json {options}"), "", "").succeeded().stdout
    };
    let text = annotate("--function stride");
    assert_eq!(
        row(&text, "executed"),
        ["executed", "TLB lookups", "misses", "translation pJ", "total pJ", "data translated by"]
    );
    // The store faults once on each of the pages that nothing has touched, and is fetched again.
    let store = row(&text, " sb ");
    assert_eq!([store[0], store[2]], ["1,200", "1,199"], "{text}");
    assert!(
        text.contains("two.c:4  pages[n % 100][0] = 1; /* the store */") && !text.contains("spin")
    );
    assert!(annotate("--sort data_translation --top 1").contains("\nstride in two: "));
    assert!(annotate("--sort fetch_translation --top 1").contains("\nspin in two: "));
    assert!(annotate("--sort data_translation --flat").lines().nth(3).unwrap().contains(" sb "));
    folder
        .frugal("annotate result.json --function strid", "", "")
        .refused(&["did you mean `stride`?"]);
}

#[test]
fn annotate_has_the_benchmarks_sources_and_opens_comparisons() {
    let folder = Folder::new();
    folder.frugal("compare --with dtt --json all.json", "fir", "").succeeded();
    let text = folder.frugal("annotate all.json -f fir_filter", "", "").succeeded().stdout;
    let source = std::fs::read_to_string(repository("guest/benchmarks/fir.c")).unwrap();
    let shown = row(&text, "fir.c:");
    assert_eq!(
        source
            .lines()
            .nth(shown[shown.len() - 2][6..].parse::<usize>().unwrap() - 1)
            .unwrap()
            .trim(),
        shown[shown.len() - 1]
    );
    assert!(text.contains("  DTT "));
    assert!(
        !folder
            .frugal("annotate all.json --design baseline", "", "")
            .succeeded()
            .stdout
            .contains("dtt")
    );
}

#[test]
fn annotate_says_how_each_load_and_store_was_translated() {
    let (folder, program) = (
        Folder::new(),
        build_text(
            "two.c",
            &SOURCE.replace("1200", "400000").replace("% 100", "% 4"),
            Target::Glibc,
            &[],
        ),
    );
    let ways = [
        ("", "TLB"),
        ("--with dtt", "DTT"),
        ("--with arithmetic-translation", "adder"),
        ("--with hetero-tags", "none"),
    ];
    for (with, way) in ways {
        folder.measure(with, &program, "");
        let text = folder.frugal("annotate result.json -f stride", "", "").succeeded().stdout;
        assert!(
            row(&text, " sb ")[5].starts_with(way) && !row(&text, " bne ")[5].starts_with(way),
            "{text}"
        );
    }
}

#[test]
fn a_comparison_gives_the_saving_on_the_part_and_on_the_whole() {
    let folder = Folder::new();
    let text =
        folder.frugal("compare --machine low-power --json all.json", "dct", "").succeeded().stderr;
    let all: serde_json::Value = serde_json::from_str(&folder.read("all.json")).unwrap();
    let spent = |parts: &[&str]| {
        [0, 1].map(|n| {
            parts
                .iter()
                .map(|part| all["results"][n]["energy_pj"][part].as_f64().unwrap())
                .sum::<f64>()
        })
    };
    let ([old, new], [before, after]) =
        (spent(&["data_translation", "tags", "snoop"]), spent(&["total"]));
    let expected = [(new - old) / old, (after - before) / old, (after - before) / before];
    assert_eq!(
        row(&text, "data_translation + tags + snoop")[3..],
        expected.map(|share| format!("{:+.1}%", 100.0 * share))
    );
    assert!(
        ["traps", "purges", "reloads", "rechecks"].iter().all(|kind| row(&text, kind)[2] != "0"),
        "{text}"
    );
}

#[test]
fn what_follows_the_program_belongs_to_the_guest() {
    let source = "#include <stdio.h>\nint main(int n, char **a, char **e) { while (*a) puts(*a++); while (*e) puts(*e++); return n; }";
    let run = Folder::new().frugal(
        "run --env A=b=c",
        build_text("echo.c", source, Target::Glibc, &[]),
        "--cores 9 -q -- --help",
    );
    assert_eq!(run.ended_with(6).stdout, "echo\n--cores\n9\n-q\n--\n--help\nA=b=c\n");
}

#[test]
fn the_reference_page_is_what_the_declarations_give() {
    let listed = Folder::new()
        .frugal("list --markdown machines mechanisms pairs settings counters syscalls", "", "")
        .succeeded()
        .stdout;
    let page = std::fs::read_to_string(repository("docs/reference.md")).unwrap();
    assert!(page.ends_with(&listed), "run the command at the top of docs/reference.md");
}
