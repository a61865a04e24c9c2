use super::servers::mysql::Mysql;
use super::*;

#[test]
#[ignore = "needs mariadb-server"]
fn mariadb_does_not_notice_the_default_check() {
    let server = Mysql::start();
    let socket = server.folder.path().join("socket");
    let upstreams = format!(
        "{{ address = '{}', name = 'tcp' }}, {{ address = 'unix:{}', name = 'unix' }}",
        server.port,
        socket.display()
    );
    for settings in ["", "send_proxy = 'v2'"] {
        let lb = Balancer::start(&pool_of(
            &format!("health.interval = '5ms'\n{settings}"),
            &upstreams,
        ));
        for name in ["tcp", "unix"] {
            eventually("more checks pass than get a host blocked", || {
                lb.checks_passed(name) > 110
            });
        }
    }
    assert_eq!(
        server.sql("SHOW GLOBAL STATUS LIKE 'Aborted_connects'"),
        "Aborted_connects\t0\n"
    );
    assert!(!server.program.output().contains("Aborted"));
}
