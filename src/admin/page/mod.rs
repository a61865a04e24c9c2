//! The status page's files, served as they are written.

pub struct File {
    pub media_type: &'static str,
    pub content: &'static str,
}

pub fn file(path: &str) -> Option<File> {
    const SCRIPT: &str = "text/javascript; charset=utf-8";
    let (media_type, content) = match path {
        "/" => ("text/html; charset=utf-8", include_str!("index.html")),
        "/style.css" => ("text/css; charset=utf-8", include_str!("style.css")),
        "/icon.svg" => ("image/svg+xml", include_str!("icon.svg")),
        "/main.js" => (SCRIPT, include_str!("main.js")),
        "/chart.js" => (SCRIPT, include_str!("chart.js")),
        "/dom.js" => (SCRIPT, include_str!("dom.js")),
        "/events.js" => (SCRIPT, include_str!("events.js")),
        "/format.js" => (SCRIPT, include_str!("format.js")),
        "/grid.js" => (SCRIPT, include_str!("grid.js")),
        "/overview.js" => (SCRIPT, include_str!("overview.js")),
        "/paging.js" => (SCRIPT, include_str!("paging.js")),
        "/pool.js" => (SCRIPT, include_str!("pool.js")),
        "/ring.js" => (SCRIPT, include_str!("ring.js")),
        "/states.js" => (SCRIPT, include_str!("states.js")),
        "/traffic.js" => (SCRIPT, include_str!("traffic.js")),
        _ => return None,
    };
    Some(File {
        media_type,
        content,
    })
}
