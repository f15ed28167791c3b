//! What is wrong with a mechanism's part of a plan is said with its line.

use crate::common::Folder;

#[test]
fn a_malformed_part_is_refused_with_its_line() {
    let folder = Folder::new();
    folder.frugal("plan --output plan --with dynamic-tags", "fir", "").succeeded();
    let good = folder.read("plan") + "\n";
    let segment = "[[hot_spot.arithmetic-translation]]\nrun = 'heap 0..4'\ninstructions = []\n";
    let slice = |offset: i32, lines: i32| {
        format!("[[hot_spot.partitioned-cache]]\noffset = {offset}\nlines = {lines}\n")
    };
    let cases = [
        ("arithmetic-translation:sat-4", segment.repeat(4), 9, "allows a hot-spot 3 segments"),
        ("arithmetic-translation", segment.replace("[]", "['7:0x10']"), 0, "does not list"),
        ("arithmetic-translation", segment.replace("0..4", "4..0"), 1, "not a run of pages"),
        (
            "static-tags",
            "[hot_spot.static-tags]\ndata = ['pile 0..1']".to_owned(),
            1,
            "`pile` is not",
        ),
        ("static-tags", "[hot_spot.static-tags]\ntext = []".to_owned(), 1, "unknown field `text`"),
        ("partitioned-cache", slice(0, 256) + slice(256, 12).as_str(), 3, "not a power of two"),
        ("partitioned-cache", slice(0, 256) + slice(260, 8).as_str(), 3, "not a multiple"),
        ("partitioned-cache", slice(0, 256) + slice(128, 8).as_str(), 3, "overlaps"),
        ("partitioned-cache", slice(0, 1024), 0, "does not fit in the 512 lines"),
        ("partitioned-cache", slice(-1, 8), 1, "expected u32"),
    ];
    for (design, part, line, why) in cases {
        folder.write("bad", good.clone() + part.as_str());
        let place = format!("bad:{}", good.lines().count() + 1 + line);
        folder
            .frugal(&format!("run --plan bad --with {design}"), "fir", "")
            .refused(&[&place, why]);
    }
}

#[test]
fn runs_of_any_size_and_place_only_cost_energy() {
    let folder = Folder::new();
    folder.frugal("plan --output plan --with dynamic-tags", "fir", "").succeeded();
    for run in [
        "stack -4000000000..0",
        "image 0..4000000000",
        "heap 9223372036854775000..9223372036854775807",
        "map:9 0..1",
        "image:5 0..0",
        "stack -9223372036854775808..-9223372036854775000",
    ] {
        let pages = format!("code = ['{run}']\ndata = ['{run}', '{run}']\n");
        let parts = format!(
            "[hot_spot.static-tags]\n{pages}[hot_spot.tag-allocator]\n{pages}\
             [[hot_spot.arithmetic-translation]]\nrun = '{run}'\ninstructions = []\n"
        );
        folder.write("odd", folder.read("plan") + "\n" + parts.as_str());
        folder
            .frugal(
                "run --plan odd --with static-tags+tag-allocator+arithmetic-translation",
                "fir",
                "",
            )
            .succeeded();
    }
}

#[test]
fn one_plan_serves_every_mechanism() {
    let folder = Folder::new();
    folder.frugal("plan --output plan", "dct", "").succeeded();
    for part in ["dtt", "arithmetic-translation", "dynamic-tags", "static-tags", "tag-allocator"] {
        assert!(folder.read("plan").contains(part), "{part}");
    }
    folder.frugal("plan --output plan --with hetero-tags", "dct", "").refused(&["takes no plan"]);
}
