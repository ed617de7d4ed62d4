//! The most forgiving way in which a web framework might read a path. The fuzz targets use it too.

use percent_encoding::percent_decode_str;

/// The segments that are left after decoding twice, ignoring case and path parameters, and resolving dots.
pub fn loose_segments(path: &str) -> Vec<String> {
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let decoded = decode(&decode(path)).to_lowercase();
    let mut segments = Vec::new();
    for segment in decoded.split(['?', '#', '\0']).next().unwrap_or_default().split(['/', '\\']) {
        let segment = segment.split(';').next().unwrap_or_default().trim_matches(' ');
        match segment.trim_end_matches(['.', ' ']) {
            "" if segment == ".." => drop(segments.pop()),
            "" => {}
            name => segments.push(name.to_owned()),
        }
    }
    segments
}
