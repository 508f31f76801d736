//! Plots as SVG, and the page that holds them.

use super::Outcome;

const COLOURS: [&str; 3] = ["#9a6700", "#0b63c5", "#57606a"];
/// The plotting area: left, top, right, bottom.
const AREA: [f64; 4] = [56.0, 64.0, 620.0, 260.0];

pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn text(x: f64, y: f64, anchor: &str, content: &str) -> String {
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\">{}</text>\n", escape(content))
}

fn figure(value: f64) -> String {
    let digits = format!(
        "{value:.0$}",
        if value >= 100.0 {
            0
        } else if value >= 10.0 {
            1
        } else {
            2
        }
    );
    if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.').into() } else { digits }
}

/// Round numbers from 0 to `most` or beyond.
fn ticks(most: f64) -> Vec<f64> {
    let magnitude = 10f64.powf((most.max(1e-9) / 5.0).log10().floor());
    let step = [1.0, 2.0, 5.0, 10.0]
        .map(|factor| factor * magnitude)
        .into_iter()
        .find(|step| step * 5.0 >= most)
        .unwrap_or(most);
    (0..=(most / step).ceil().max(1.0) as u32).map(|count| f64::from(count) * step).collect()
}

/// The title, the legend and the value axis, around what `draw` makes of a function from values to heights.
fn frame(title: &str, names: &[&str], most: f64, draw: impl Fn(&dyn Fn(f64) -> f64) -> String) -> String {
    let ([left, top, right, bottom], ticks) = (AREA, ticks(most * 1.08));
    let y = |value: f64| bottom - (bottom - top) * value / ticks[ticks.len() - 1];
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 640 310\" width=\"640\" role=\"img\" font-family=\"sans-serif\" \
         font-size=\"12\" fill=\"#24292f\">\n<title>{0}</title>\n<rect width=\"640\" height=\"310\" fill=\"white\"/>\n\
         <text x=\"{left}\" y=\"20\" font-size=\"14\" font-weight=\"bold\">{0}</text>\n",
        escape(title)
    );
    for ((name, colour), at) in names.iter().zip(COLOURS).zip(0..) {
        let x = left + 190.0 * f64::from(at);
        svg += &format!(
            "<rect x=\"{x}\" y=\"34\" width=\"12\" height=\"12\" fill=\"{colour}\"/>{}",
            text(x + 18.0, 44.0, "start", name)
        );
    }
    for tick in &ticks {
        svg += &format!(
            "<path d=\"M{left} {:.1}H{right}\" stroke=\"#d8dee4\"/>{}",
            y(*tick),
            text(left - 6.0, y(*tick) + 4.0, "end", &figure(*tick))
        );
    }
    svg + &draw(&y) + "</svg>\n"
}

pub fn lines(title: &str, across: &str, series: &[(&str, Vec<(f64, f64)>)]) -> String {
    let ([left, _, right, bottom], points) = (AREA, || series.iter().flat_map(|(_, points)| points));
    let ticks = ticks(points().map(|point| point.0).fold(0.0, f64::max));
    let x = |value: f64| left + (right - left) * value / ticks[ticks.len() - 1];
    frame(
        title,
        &series.iter().map(|one| one.0).collect::<Vec<_>>(),
        points().map(|point| point.1).fold(0.0, f64::max),
        |y| {
            let curves = series.iter().zip(COLOURS).map(|((_, points), colour)| {
                let points: String =
                    points.iter().map(|point| format!("{:.1},{:.1} ", x(point.0), y(point.1))).collect();
                format!("<polyline points=\"{points}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"2\"/>\n")
            });
            let labels = ticks.iter().map(|tick| text(x(*tick), bottom + 18.0, "middle", &figure(*tick)));
            curves.chain(labels).chain([text((left + right) / 2.0, bottom + 38.0, "middle", across)]).collect()
        },
    )
}

pub fn bars(title: &str, groups: &[&str], series: &[(&str, Vec<f64>)]) -> String {
    let ([left, _, right, bottom], most) =
        (AREA, series.iter().flat_map(|(_, values)| values).copied().fold(0.0, f64::max));
    let pitch = (right - left) / groups.len() as f64;
    let width = pitch * 0.7 / series.len() as f64;
    frame(title, &series.iter().map(|one| one.0).collect::<Vec<_>>(), most, |y| {
        let mut svg = String::new();
        for (at, group) in groups.iter().enumerate() {
            let start = left + pitch * at as f64;
            svg += &text(start + pitch / 2.0, bottom + 18.0, "middle", group);
            for (place, ((_, values), colour)) in series.iter().zip(COLOURS).enumerate() {
                let (x, top) = (start + pitch * 0.15 + width * place as f64, y(values[at]));
                svg += &format!(
                    "<rect x=\"{x:.1}\" y=\"{top:.1}\" width=\"{:.1}\" height=\"{:.1}\" fill=\"{colour}\"/>",
                    width - 2.0,
                    bottom - top
                );
                svg += &text(x + width / 2.0 - 1.0, top - 4.0, "middle", &figure(values[at]));
            }
        }
        svg
    })
}

pub fn page(outcome: &Outcome) -> String {
    let body =
        outcome.html.clone().unwrap_or_else(|| format!("<h1>NetQSIP lab</h1>\n<pre>{}</pre>", escape(&outcome.text)));
    format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>NetQSIP lab</title>\n<style>\nbody {{ font: 16px/1.5 sans-serif; color: #24292f; background: white; max-width: 46em; margin: 2em auto; padding: 0 1em }}\n\
         h2 {{ margin-top: 2em }} svg {{ max-width: 100% }} pre {{ overflow-x: auto }} table {{ border-collapse: collapse; width: 100% }}\n\
         td, th {{ padding: .3em .6em; border-bottom: 1px solid #d8dee4; text-align: right }} :is(td, th):first-child {{ text-align: left }}\n\
         </style>\n{body}\n</html>\n"
    )
}
