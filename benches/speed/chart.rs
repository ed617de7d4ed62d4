//! The chart of `docs/benchmarks.md`.

/// The width of a bar that equals bare axum.
const FULL_WIDTH: f64 = 400.0;
const LEFT: f64 = 200.0;

/// A bar for each workload's share of bare axum, with a line from its worst round to its best, as SVG.
pub fn bars(rows: &[(&str, [f64; 3])]) -> String {
    let height = 50 + 28 * rows.len();
    let bars = rows.iter().enumerate().map(|(at, (name, shares))| {
        let [median, least, most] = shares.map(|share| LEFT + FULL_WIDTH * share.min(1.4));
        let (top, middle, baseline) = (40 + 28 * at, 50 + 28 * at, 55 + 28 * at);
        format!(
            "<text x='190' y='{baseline}' text-anchor='end'>{name}</text>\
             <rect x='{LEFT}' y='{top}' width='{:.0}' height='20' fill='#8bb8f8'/>\
             <path d='M{least:.0} {middle}H{most:.0}' stroke='black'/>\
             <text x='205' y='{baseline}'>{:.2}</text>\n",
            median - LEFT,
            shares[0],
        )
    });
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='770' height='{height}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\
         <text x='{LEFT}' y='24' font-weight='bold'>Share of bare axum's throughput: median, and worst to best round</text>\n\
         {}<path d='M{} 34V{}' stroke='grey' stroke-dasharray='4'/></svg>\n",
        bars.collect::<String>(),
        LEFT + FULL_WIDTH,
        height - 10,
    )
}
