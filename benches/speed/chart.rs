/// A bar for each name and its requests in a second, as SVG.
pub fn bars(rows: &[(&str, f64)]) -> String {
    let (longest, height) = (rows.iter().map(|(_, rate)| *rate).fold(0.0, f64::max), 50 + 28 * rows.len());
    let bars = rows.iter().enumerate().map(|(at, (name, rate))| {
        let (top, width) = (40 + 28 * at, 380.0 * rate / longest);
        let (colour, line) = (if name.starts_with("Axess") { "#1f6feb" } else { "#9aa4af" }, top + 15);
        format!(
            "<text x='310' y='{line}' text-anchor='end'>{name}</text>\
             <rect x='320' y='{top}' width='{width:.0}' height='20' fill='{colour}'/>\
             <text x='{:.0}' y='{line}'>{rate:.0}</text>\n",
            326.0 + width
        )
    });
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='770' height='{height}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\
         <text x='320' y='24' font-weight='bold'>Requests per second on one core (median)</text>\n{}</svg>\n",
        bars.collect::<String>()
    )
}
