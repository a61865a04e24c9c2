use ringlb::wire::body::Body;
use ringlb::wire::reply::http_head;

/// The content, and whether the body has ended.
fn decode(response: &str, step: usize) -> (String, bool) {
    let response = response.as_bytes();
    let head = http_head(response).unwrap();
    let (mut body, mut content) = (Body::after(&response[head.clone()]), Vec::new());
    for piece in response[head.end..].chunks(step) {
        body.decode(piece, &mut content);
    }
    (String::from_utf8(content).unwrap(), body.has_ended())
}

#[test]
fn each_framing_gives_its_content_in_pieces_of_any_size() {
    const CHUNKED: &str = "Content-Length: 1\r\nTransfer-Encoding: Chunked\r\n\r\n";
    for (rest, content, ended) in [
        ("\r\nall of it".to_owned(), "all of it", false),
        (
            "content-LENGTH:  3 \r\n\r\nall of it".to_owned(),
            "all",
            true,
        ),
        ("Content-Length: 30\n\nall".to_owned(), "all", false),
        (
            format!("{CHUNKED}3;x=1\r\nall\r\nA\r\n0123\r\n6789\r\n0\r\nA: b\r\n\r\n"),
            "all0123\r\n6789",
            true,
        ),
        (format!("{CHUNKED}{}\r\nall", "f".repeat(40)), "all", false),
    ] {
        let response =
            format!("HTTP/1.1 103 Hints\r\nContent-Length: 0\r\n\r\nHTTP/1.1 200 OK\r\n{rest}");
        for step in 1..=rest.len() {
            assert_eq!(
                decode(&response, step),
                (content.to_owned(), ended),
                "{rest}"
            );
        }
    }
}
