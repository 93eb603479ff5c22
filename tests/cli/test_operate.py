import csv
import re
import signal
import subprocess

from emulator import packets
from emulator.network import GROUP, LINE, SOURCE
from emulator.tcp_network import TcpNetwork
from mininet_scripts.controller import RYU_MANAGER
from mininet_scripts.isolation import add_parent_death_signal, wait_until
from obsta_app.cli.main import main
from obsta_app.inputs.textfile import escape_unprintable
from tests.support.environment import HOSTILE_NAME


def test_list_why_join_and_leave_commands_succeed(process, streaming, obsta, monkeypatch):
    monkeypatch.setenv("OBSTA_URL", process.api.url)
    assert obsta("trees").splitlines()[1].split()[:6] == [GROUP, SOURCE, "s1:1", "active", "1", "2"]
    assert f"{HOSTILE_NAME}:1  {GROUP}  all      IGMPv3" in obsta("members")
    assert [len(obsta(name).splitlines()) for name in ("links", "switches")] == [7, 7]
    assert len(obsta("links", "--switch", "S2", "--json")["links"]) == 2
    assert obsta("trees", "--group", "239.9.9.9") == "no trees\n"

    assert "no report" in obsta("why", "s5", 2, GROUP)
    assert obsta("join", "s5", 2, GROUP) == f"s5:2 is now a static member of {GROUP}\n"
    wait_until(lambda: obsta("why", 5, 2, GROUP, "--json")["receiving"], "the static member to be served")
    assert "no longer" in obsta("leave", "0000000000000005", 2, GROUP)

    assert "no such static member" in obsta("leave", "s5", 2, GROUP, fails=True)
    assert "neither a switch's name" in obsta("why", "nowhere", 1, GROUP, fails=True)
    assert "'?x=1' is not an IPv4 address" in obsta("join", "s5", 2, "?x=1", fails=True)


def test_unreachable_controller_gives_one_line_error(process, obsta):
    assert "no controller at" in obsta("trees", "--url", process.api.url, fails=True)


def test_ports_resolve_by_name_and_hosts_by_address(process, streaming, obsta, monkeypatch):
    monkeypatch.setenv("OBSTA_URL", process.api.url)
    name = process.get("switches", switch=3)["switches"][0]["ports"][0]["name"]
    for location in (("3", name), ("10.0.0.99",), ("3", "1", "--vlan", "4094")):
        assert ("no report" if "--vlan" in location else "receiving") in obsta("why", *location, GROUP)
    assert "no ports are called 'eth99'" in obsta("why", "eth99", GROUP, fails=True)
    assert "has been seen" in obsta("why", "10.9.9.9", GROUP, fails=True)
    assert "still connected" in obsta("forget", "s1", fails=True)
    assert "are up" in obsta("forget", "s1", "s2", fails=True) and "no link is" in obsta("forget", "s1:1", fails=True)
    assert "still connected" in obsta("replace", "s1", "s2", fails=True)
    for location in (("3", "1"), ("3:1",), ("10.0.0.99",), ("3", "--vlan", "1", "1")):
        assert obsta("why", *location).startswith(GROUP)
    assert obsta("why", "s5", 2) == "s5:2: no host on the port has asked for a group\n"
    assert (
        obsta("members", "--port", "3:1").split()[-1] == name
        and obsta("members", "--port", "3:2") == "no memberships\n"
    )


def test_events_follow_streams_new_events(process, streaming):
    command = [RYU_MANAGER.with_name("obsta"), "events", "--follow", "--kind", "join", "--url", process.api.url]
    with subprocess.Popen(
        add_parent_death_signal(["timeout", 60, *command]), stdout=subprocess.PIPE, text=True
    ) as subscriber:
        try:
            assert f"wants {GROUP}: an IGMP report" in subscriber.stdout.readline()
            streaming.join_group((5, 1), "239.5.5.5")
            assert "s5:1" in subscriber.stdout.readline()
        finally:
            subscriber.terminate()


def test_health_reload_and_drain_commands_report_state(process, streaming, obsta, monkeypatch):
    monkeypatch.setenv("OBSTA_URL", process.api.url)
    name = '=A/"B" \x1b[2J<i>'
    escaped_name = escape_unprintable(name)
    assert obsta("health").startswith("ok (role: leader, switches: 6")
    (process.directory / "tv.m3u").write_text(f"#EXTINF:-1,{name}\nudp://@{GROUP}:5004\n")
    process.options["channels"] = "missing.m3u"
    process.write_configuration()
    process.process.send_signal(signal.SIGHUP)
    wait_until(lambda: process.get_problems(), "the reload to fail")
    assert main(["health"]) == 1 and "missing.m3u" in obsta("reload", fails=True)
    assert re.search(r"^\d{4}-\d\d-\d\d \d\d:\d\d:\S+ ERROR .*missing.m3u", process.log, re.MULTILINE)
    process.options.update(channels="tv.m3u", unicast="false")
    process.sections["obsta.switch.4"] = {"name": "5"}
    process.write_configuration()
    assert "changed: channels, switches\nthese keep their old values until a restart: unicast" in obsta("reload")

    assert all(
        escaped_name in obsta(*command) for command in (["channels", "b"], ["trees"], ["members", "--channel", name])
    )
    match = re.search(r"join +(.*) wants (.*): ", obsta("events", "--channel", name, "--port", "3:1"))
    assert match[2] == f"{escaped_name} ({GROUP})"
    for arguments in (match.groups(), (f"{HOSTILE_NAME}:1", name), ("s3", "1", f"udp://@{GROUP}:5004")):
        assert obsta("why", *arguments).startswith(f"{escaped_name} ({GROUP}) from {SOURCE}: receiving")
    assert "no report" in obsta("why", "5:1", name) and f"5 is taken for switch {4:016x} (called 5)" in obsta.stderr

    assert "cannot be drained" in obsta("drain", "s3", "--dry-run", fails=True)
    assert obsta("drain", "s2", "s1") == "link s2 - s1 is drained, and safe to unplug\n"
    assert "up, drained" in obsta("links") and "notice: link s1 - s2 is drained" in obsta("health")
    assert "it stays drained" in obsta("drain", "s1", fails=True)
    assert obsta("undrain", "s1") == "switch s1 is back in service\n"
    assert "the drain of switch s1 is ended: requested by 127.0.0.1" in obsta(
        "events", "--kind", "change", "--switch", "s1"
    )
    process.stop()
    assert main(["health"]) == 2


def test_audience_events_and_forecast_commands_report_receivers(process, obsta, monkeypatch, tmp_path):
    (process.directory / "tv.m3u").write_text(f"#EXTINF:-1,=1+1 é\nudp://@{GROUP}:5004\n", encoding="utf-8")
    process.options["channels"] = "tv.m3u"
    process.sections = {"obsta.port.3:1": {"name": "@SUM(A1)"}, "obsta.switch.2": {"name": "core"}}
    monkeypatch.setenv("OBSTA_URL", process.api.url)
    process.start()
    with TcpNetwork(process.openflow_port, LINE) as network:
        network.wait_until_discovered(process)
        network.send_frame((1, 1), packets.build_datagram(SOURCE, GROUP))
        network.join_group((3, 1), GROUP)
        with network.run_in_background():
            wait_until(lambda: obsta("why", "@SUM(A1)", GROUP, "--json")["receiving"], "the join")
            assert obsta("audience").splitlines()[1].split()[:5] == ["=1+1", "é", GROUP, "1", "1"]
            assert "@SUM(A1)" in obsta("audience", "--host", "10.0.0.99", "--since", "2h")
            assert "nobody" in obsta("audience", "--until", "2h")
            obsta("audience", "--by", "viewing", "--csv", path := tmp_path / "audience.csv")
            (row,) = csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines())
            assert (row["channel"], row["name of port"], row["hosts"]) == ("'=1+1 é", "'@SUM(A1)", "10.0.0.99")
            assert obsta("audience", "--csv").startswith("channel,group,source,VLAN,ports,viewings,seconds,")
            assert "wants" in obsta("events", "--since", "10m", "--channel", "=1+1 é")
            assert "20:15" in obsta("events", "--since", "last night", fails=True)

            assert "if core fails, there is no backup node: a switch there has no fast failover" in obsta(
                "why", "@SUM(A1)"
            )
            assert "0 of 1 (switch unable)" in obsta("switches")
            assert "0 of 5 failures" in obsta("forecast")
            assert f"would lose =1+1 é ({GROUP}): there is no other path" in obsta("forecast", "core")
            assert obsta("forecast", 1, 2, "--json")["failures"][0]["dark_total"] == 1
            assert "no working link" in obsta("forecast", 1, 3, fails=True)
