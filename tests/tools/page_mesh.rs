//! The page of a run on the mesh.

use serde_json::json;

use crate::common::{Folder, Measured};
use crate::page::open_report;
use crate::page_browser::Browser;

#[test]
fn each_link_is_shaded_by_its_load_and_the_latencies_are_the_result_s() {
    let (folder, mut browser) = (Folder::new(), Browser::new());
    let options = "--machine mesh-16 --set mesh.planes=2 --set mesh.split=data --html page.html";
    let (_, mut result) = folder.measure(options, "lu", "1");
    browser.open(&folder, "page.html");
    let mesh = Measured(result.0["mesh"].clone());
    for (index, plane) in mesh.list("planes").iter().enumerate() {
        let flits: Vec<_> =
            plane.list("links").iter().map(|link| link.number("flits") as f64).collect();
        let shades = browser
            .each(&format!("#links-{index} .mesh-link"), "Number(it.getAttribute('fill-opacity'))");
        let most = flits.iter().copied().fold(0.0, f64::max);
        assert_eq!([flits.len(), shades.len()], [48; 2]);
        for (flits, shade) in flits.iter().zip(shades) {
            assert!((shade.as_f64().unwrap() - flits / most).abs() < 0.006);
        }
    }
    let mean = result.counter("mesh.miss_cycles") as f64 / result.counter("mesh.misses") as f64;
    browser.shows("#miss-latency", &[&format!("Mean {mean:.1}")]);
    let svg = browser.save("packet-latency");
    assert!(browser.texts_of_svg(&svg).iter().any(|text| text == "% of packets"));

    result.0["mesh"]["columns"] = json!(0);
    result.0["mesh"]["planes"][0]["links"][0]["to"] = json!(1u64 << 60);
    result.0["mesh"]["miss_latency"]["counts"] = json!([[u64::MAX, u64::MAX], [0, 1]]);
    open_report(&mut browser, &folder, &result.0);
    assert_eq!(browser.count("#mesh figure"), 4);
}
