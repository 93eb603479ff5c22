"""The declarations of all finding types.

To add one, declare it here and yield it from a component's ``get_conditions``. Health, events, the log, the metric,
``why`` and the map then report it, and ``make docs`` adds it to the manual.
"""

import logging

from obsta_app.reporting.conditions import NOTICE, PROBLEM, FindingType

# Operator actions

SWITCH_DRAINED = FindingType(
    "switch_drained",
    NOTICE,
    "switch {switch} is drained: traffic avoids it{remark}",
    "switch {switch} is back in service",
    "Run `obsta undrain` when the work on it is done.",
)
LINK_DRAINED = FindingType(
    "link_drained",
    NOTICE,
    "link {switch} - {peer} is drained: traffic avoids it{remark}",
    "link {switch} - {peer} is back in service",
    "Run `obsta undrain` when the work on it is done.",
)
_DRAIN_TYPES = SWITCH_DRAINED, LINK_DRAINED

# Switches

# Open vSwitch retries its connection at least every 8 s.
_CONNECT_GRACE_SECONDS = 12.0
SWITCH_LEFT = FindingType(
    "switch_left",
    NOTICE,
    "switch {switch} has left: all its neighbours have disconnected too, and no file declares it",
    "switch {switch} is no longer reported as having left",
    "Do nothing if a lab has ended. With a topology file, a switch that leaves is a problem.",
)
SWITCH_MISSING = FindingType(
    "switch_missing",
    PROBLEM,
    "switch {switch} is missing: it is expected, and has not connected",
    "switch {switch} is no longer missing",
    "Check its power, its controller address and its datapath id. If it is decommissioned, run `obsta forget`.",
    grace_seconds=_CONNECT_GRACE_SECONDS,
    suppressed_by=_DRAIN_TYPES,
)
SWITCH_DUPLICATE = FindingType(
    "switch_duplicate",
    PROBLEM,
    "a second switch claims the datapath id of {switch}: {description} at {name} is rejected",
    "the switch at {name} no longer claims the datapath id of {switch}",
    "Give that switch a datapath id of its own.",
    event_type="refusal",
)
SWITCH_UNDECLARED = FindingType(
    "switch_undeclared",
    PROBLEM,
    "switch {switch} is not in the topology file: its ports are closed until [obsta.switch.{dpid}] gives it a name",
    "switch {switch} is no longer undeclared",
    "If it is yours, add it to the topology file or give it that section, and reload; or run `obsta replace`.",
    event_type="refusal",
)
OPENFLOW_VERSION = FindingType(
    "openflow_version",
    PROBLEM,
    "a switch at {name} is rejected: it offers only OpenFlow {versions}, and OBSTA needs 1.3",
    "the switch at {name} is no longer rejected for its OpenFlow version",
    "On Open vSwitch, run `ovs-vsctl set bridge NAME protocols=OpenFlow13`. On an HP, set `version 1.3`.",
    event_type="refusal",
)
SETTINGS_ORPHANED = FindingType(
    "settings_orphaned",
    NOTICE,
    "the REST settings for switch {switch} have no effect: that switch is not connected",
    "the REST settings for switch {switch} are no longer orphaned",
    "If another switch has replaced it, run `obsta replace OLD NEW`.",
    grace_seconds=_CONNECT_GRACE_SECONDS,
)
SWITCH_LOST = FindingType(
    "switch_lost",
    PROBLEM,
    "switch {switch} is lost: it {how}",
    "switch {switch} is no longer reported as lost",
    "Check its power and its control connection. If it is decommissioned, run `obsta forget`.",
    suppressed_by=[*_DRAIN_TYPES, SWITCH_LEFT],
)
SWITCH_NOT_READY = FindingType(
    "switch_not_ready",
    PROBLEM,
    "switch {switch} is not ready: it has connected, and has not listed its tables",
    "the table dump of switch {switch} is no longer pending",
    "Check the switch's load and its log.",
    grace_seconds=5,
    suppressed_by=_DRAIN_TYPES,
)
RULES_REFUSED = FindingType(
    "rules_refused",
    PROBLEM,
    "switch {switch} lacks rules that it needs: it has rejected them with {reason}",
    "switch {switch} no longer lacks rules",
    "Run `obsta check-switch` for the option to set. If its table is full, free space or set `max_flows`.",
    grace_seconds=0.5,
    event_type="refusal",
)
HANDSHAKE_UNANSWERED = FindingType(
    "handshake_unanswered",
    PROBLEM,
    "switch {switch} did not answer the request for its {requests}: it is assumed to have none",
    "switch {switch} no longer leaves requests unanswered",
    "Reconnect the switch. If the problem persists, check its firmware.",
    event_type="refusal",
)
LISTING_REFUSED = FindingType(
    "listing_refused",
    PROBLEM,
    "switch {switch} rejects table dumps ({reason}): its rules cannot be audited",
    "switch {switch} lists its rules again",
    "Allow the controller to read flow, group and meter statistics.",
    event_type="refusal",
)
PACKET_OUTS_REFUSED = FindingType(
    "packet_outs_refused",
    PROBLEM,
    "switch {switch} rejects packet-outs ({reason}): it cannot probe its links or query its hosts",
    "switch {switch} accepts packet-outs again",
    "Allow the controller to send packets through the switch.",
    event_type="refusal",
)
VERSION_TAGS_REFUSED = FindingType(
    "version_tags_refused",
    PROBLEM,
    "switch {switch} rejects the rules for exact reroutes ({reason}): a reroute can lose or duplicate datagrams",
    "switch {switch} is sent the rules for exact reroutes again",
    "Give it a table that can match and rewrite a source MAC, or set `forwarding = hop`.",
    event_type="refusal",
)
LLDP_DROPPED = FindingType(
    "lldp_dropped",
    PROBLEM,
    "switch {switch} receives no LLDP: the switch or the equipment on its cables drops it",
    "switch {switch} no longer misses LLDP",
    "Turn off the switch's own LLDP on its OpenFlow ports.",
)

# Links

LINK_DOWN = FindingType(
    "link_down",
    PROBLEM,
    "link {port} - {peer} is down: {cause}",
    "link {port} - {peer} is no longer reported as down",
    "Check the cable and both ports.",
    root_cause_types=[SWITCH_LOST],
    suppressed_by=[*_DRAIN_TYPES, SWITCH_LEFT],
    level=logging.INFO,
)
LINK_MISSING = FindingType(
    "link_missing",
    PROBLEM,
    "link {switch} - {peer} is missing: the topology file has {count}, and probes have found {found}",
    "link {switch} - {peer} is no longer missing",
    "Check the cable. If it is decommissioned, correct the file or run `obsta forget` with both switches.",
    grace_seconds=8,
    suppressed_by=_DRAIN_TYPES,
)
LINK_VANISHED = FindingType(
    "link_vanished",
    PROBLEM,
    "the link at port {port} is missing: the previous controller had it, and no probe crosses it",
    "the link at port {port} is no longer missing",
    "Check the cable and the remote switch. If the link is decommissioned, run `obsta forget` with that port.",
    grace_seconds=_CONNECT_GRACE_SECONDS,
    suppressed_by=_DRAIN_TYPES,
)
LINK_DAMPED = FindingType(
    "link_damped",
    PROBLEM,
    "link {port} - {peer} flaps: it is up again, and is only a last resort for {seconds:g} s",
    "link {port} - {peer} is no longer damped",
    "Check the cable and its transceivers. With BFD, choose a longer interval.",
    suppressed_by=[*_DRAIN_TYPES, SWITCH_LEFT],
    level=logging.INFO,
)
LINK_OVERLOADED = FindingType(
    "link_overloaded",
    PROBLEM,
    "link {port} to {peer} is overloaded: {load:.3g} of {capacity:.3g} Mbit/s, and no stream can be moved",
    "link {port} to {peer} is no longer overloaded",
    "Add capacity, or set `admission_control` and `group_priorities` to choose which streams are preempted.",
    grace_seconds=0.5,
)
LINK_LOSES = FindingType(
    "link_loses",
    PROBLEM,
    "link {port} to {peer} loses streams: it {loss}; trees avoid it where they can",
    "link {port} to {peer} is no longer reported as lossy",
    "Check its MTU, its cable, and any shaper on it. Give a shaped link its capacity.",
)
BORDER_DOWN = FindingType(
    "border_down",
    PROBLEM,
    "the border at port {port} is down: nothing crosses its cable",
    "the border at port {port} is no longer reported as down",
    "Check the cable to the other area, and the switch at its far end.",
    root_cause_types=[SWITCH_LOST],
)
BORDER_WITHOUT_CONTROLLER = FindingType(
    "border_without_controller",
    PROBLEM,
    "the area beyond port {port} has no controller: it has stopped probing, and the streams to it continue",
    "the area beyond port {port} no longer lacks a controller",
    "Start that area's controller.",
)

# Ports

LOOP_BLOCKED = FindingType(
    "loop_blocked",
    PROBLEM,
    "other equipment makes a loop: {how}, which is therefore blocked",
    "the loop at port {port} has ended",
    "Unplug one of that equipment's cables, or turn on its spanning tree.",
)
LOOP_UNSEEN = FindingType(
    "loop_unseen",
    PROBLEM,
    "flooded frames come back at port {port}: there is a loop that no probe crosses",
    "flooded frames no longer come back at port {port}",
    "Look for a device behind that port which also has a cable to another of our ports.",
)
STRAY_SWITCH = FindingType(
    "stray_switch",
    PROBLEM,
    "port {port} leads to a switch that is not connected: the port is closed until it is",
    "port {port} no longer waits for a switch",
    "Point that switch at this controller, or empty its tables.",
    # A newly initialized switch reflects probes before its own ports have sent any.
    grace_seconds=1.5,
    deferred_at_startup=True,
)
VLANS_UNSUPPORTED = FindingType(
    "vlans_unsupported",
    PROBLEM,
    "port {port} is closed: its switch cannot restrict it to its configured VLANs",
    "port {port} is no longer closed for its VLANs",
    "Remove the VLAN options from the port's section. They need Open vSwitch.",
)
INTERFACE_MISSING = FindingType(
    "interface_missing",
    PROBLEM,
    "switch {switch} has no interface {name}: its configuration has no effect",
    "interface {name} of switch {switch} is no longer missing",
    "Add the interface, or correct its name in the configuration and reload.",
)
OPTION_INEFFECTIVE = FindingType(
    "option_ineffective",
    NOTICE,
    "{name} has no effect on switch {switch}: {cause}",
    "{name} is no longer without effect on switch {switch}",
    "Correct the configuration and reload, unless that is intended.",
    hold_seconds=6,
)
VLAN_CLOSED = FindingType(
    "vlan_closed",
    NOTICE,
    "port {port} sends in VLAN {vlan}, which is closed to it: to allow that, add `tagged_vlans = {vlan}` to {section}",
    "port {port} no longer sends in a VLAN that is closed to it",
    "Add that line and reload if the port should have the VLAN. A border needs `tagged_vlans = all`.",
    event_type="refusal",
)
STATIC_OUTSIDE_VLAN = FindingType(
    "static_outside_vlan",
    PROBLEM,
    "what is declared at port {port} has no effect: it needs VLAN {vlan} in the `tagged_vlans` of {section}",
    "what is declared at port {port} is no longer outside its VLANs",
    "Give the port that VLAN and reload, or remove the static member, sender or router port.",
    hold_seconds=6,
)
STATIC_PORT_CLOSED = FindingType(
    "static_port_closed",
    PROBLEM,
    "the static {statics} at port {port} are cut off: {cause}",
    "the static {statics} at port {port} are no longer cut off",
    "Check that port's cable, or remove the declaration.",
    grace_seconds=5,
    suppressed_by=_DRAIN_TYPES,
)
PORT_ERRORS = FindingType(
    "port_errors",
    PROBLEM,
    "port {port} corrupts frames: it has counted {count:,} errors in the last {seconds:g} s",
    "port {port} no longer counts errors",
    "Check its cable, its transceiver and its duplex setting.",
    suppressed_by=_DRAIN_TYPES,
)
PORT_THROTTLED = FindingType(
    "port_throttled",
    PROBLEM,
    "frames are dropped at port {port}: it sends more than {name} allows",
    "port {port} is within {name} again",
    "Find the host that floods, or raise that option.",
    hold_seconds=12,
    event_type="refusal",
)

# Streams

TWINS_EXPOSED = FindingType(
    "twins_exposed",
    PROBLEM,
    "the paths of {channel:group} and {twin:group} overlap avoidably: one failure of {shared} would stop both",
    "the paths of {channel:group} and {twin:group} no longer overlap avoidably",
    "Repair the switch that has no controller or rejects rules.",
    grace_seconds=0.5,
)
TWINS_DRAINED = FindingType(
    "twins_drained",
    NOTICE,
    "a drain forces {channel:group} and {twin:group} onto a shared path: one failure of {shared} would stop both",
    "a drain no longer forces {channel:group} and {twin:group} onto a shared path",
    "Run `obsta undrain` when the work is done.",
    grace_seconds=0.5,
)
VIEWER_UNSERVED = FindingType(
    "viewer_unserved",
    PROBLEM,
    "{port} does not get {channel}: {cause}",
    "{port} no longer waits for {channel}",
    "Repair the link or the switch that `obsta why` names.",
    is_receiver_specific=True,
    grace_seconds=0.5,
    deferred_at_startup=True,
    root_cause_types=[SWITCH_LOST, LINK_DOWN],
    suppressed_by=[SWITCH_LEFT],
)
VIEWER_WITHOUT_ROOM = FindingType(
    "viewer_without_room",
    PROBLEM,
    "{port} does not get {channel}: insufficient capacity for its {rate:.3g} Mbit/s; it starts once that is available",
    "{port} no longer waits for capacity for {channel}",
    "Add capacity, or give the stream a higher priority.",
    is_receiver_specific=True,
    grace_seconds=0.5,
    event_type="refusal",
)
VIEWER_BEHIND_LOSS = FindingType(
    "viewer_behind_loss",
    PROBLEM,
    "{port} gets only a part of {channel}: {cause}",
    "{port} no longer gets {channel} over a link that loses streams",
    "Repair that link. The stream has no other path.",
    is_receiver_specific=True,
    root_cause_types=[LINK_LOSES],
)
VIEWER_OVER_LIMIT = FindingType(
    "viewer_over_limit",
    PROBLEM,
    "{port} does not get {channel}: the port has as many groups as max_groups_per_port allows",
    "the join of {port} to {channel} is no longer rejected",
    "Raise that option, or find the host that joins so many groups.",
    is_receiver_specific=True,
    event_type="refusal",
)
JOIN_LATE = FindingType(
    "join_late",
    PROBLEM,
    "{port} does not get {channel} yet: the switches are still being updated",
    "the join of {port} to {channel} is no longer late",
    "Check the load of the controller and of the switches.",
    is_receiver_specific=True,
    grace_seconds=5,
    deferred_at_startup=True,
    root_cause_types=[SWITCH_LOST],
)
SENDER_SILENT = FindingType(
    "sender_silent",
    PROBLEM,
    "{channel} has stopped: no datagrams arrive from its sender at {port}",
    "{channel} is no longer reported as silent",
    "Check the encoder and its input.",
    event_type="silence",
)
CHANNEL_MISSING = FindingType(
    "channel_missing",
    PROBLEM,
    "{channel} has no source: nobody is sending it{remark}",
    "{channel} is no longer missing",
    "Check the channel's encoder, its cable and its VLAN.",
    grace_seconds=0.5,
    deferred_at_startup=True,
    root_cause_types=[SWITCH_LOST],
    event_type="silence",
)
CHANNEL_OFF_AIR = FindingType(
    "channel_off_air",
    PROBLEM,
    "{channel} should always be on: nobody is sending it{remark}",
    "{channel} is no longer reported as inactive",
    "Check the channel's encoder, its cable and its VLAN.",
    grace_seconds=5,
    deferred_at_startup=True,
    root_cause_types=[SWITCH_LOST],
    event_type="silence",
)
SENDER_UNLISTED = FindingType(
    "sender_unlisted",
    PROBLEM,
    "an unlisted sender at {port} sends to {listed} as {address}: {effect}",
    "{address} at {port} no longer sends to {listed}",
    "Stop that sender or give it another group. If it is the channel's encoder, correct the list of channels.",
    hold_seconds=2,
)
SENDER_CONFLICT = FindingType(
    "sender_conflict",
    PROBLEM,
    "{channel} is sent at both {sender} and {port}: the second is dropped",
    "{channel} is no longer sent at {port} too",
    "Find the host that uses the encoder's address. `static_senders` ties the address to one port.",
)
SENDER_POLICED = FindingType(
    "sender_policed",
    PROBLEM,
    "{channel} is policed at {port}: its sender exceeds {rate:.3g} Mbit/s, and police_rates drops the excess",
    "the sender of {channel} at {port} is within its rate again",
    "Lower the encoder's rate, or declare a higher one.",
)
BACKUP_IN_USE = FindingType(
    "backup_in_use",
    PROBLEM,
    "{channel} comes from its backup encoder {backup} at {at}: {cause}",
    "{channel} no longer comes from its backup encoder",
    "Repair the primary encoder. Receivers revert to it automatically.",
)
BACKUP_STOPPED = FindingType(
    "backup_stopped",
    PROBLEM,
    "{channel} has stopped at {port}: this is the channel's backup encoder, so the primary has no failover",
    "the backup encoder {channel} is no longer reported as stopped",
    "Check the backup encoder and its cable, or remove it from the list of channels.",
    root_cause_types=[SWITCH_LOST],
    event_type="silence",
)
COLD_BACKUP_STOPPED = FindingType(
    "cold_backup_stopped",
    NOTICE,
    "{channel} has stopped at {port}: this is the channel's backup encoder, which has sent only during a failover",
    "the backup encoder {channel} is no longer reported as stopped",
    "Do nothing if that encoder is meant to start only when it is needed.",
)
GROUP_WITHOUT_SENDER = FindingType(
    "group_without_sender",
    NOTICE,
    "{channel} has members: nobody is sending to it",
    "{channel} no longer has members without a sender",
    "Do nothing unless it is a channel. Hosts join some groups automatically.",
    grace_seconds=0.5,
    level=logging.DEBUG,
)
SWITCH_AVOIDED = FindingType(
    "switch_avoided",
    NOTICE,
    "{channel} is routed around switch {switch}: it has rejected a rule with {reason}, and is retried within a minute",
    "{channel} is no longer routed around switch {switch}",
    "Free space in the switch's table, or set its `max_flows` and `branch_weight`.",
    hold_seconds=2,
    level=logging.WARNING,
)
SENDER_BLOCKED = FindingType(
    "sender_blocked",
    NOTICE,
    "{channel} is dropped at {port}: {cause}",
    "{channel} is no longer dropped at {port}",
    "If it should be sent, change the option that is named, or give the sender an address of its own.",
    hold_seconds=5,
)

# The controller

RELOAD_FAILED = FindingType(
    "reload_failed",
    PROBLEM,
    "the latest reload has failed, and changed nothing: {error}",
    "a reload has succeeded again",
    "Correct the file and reload. The same error could stop the next start.",
    level=logging.ERROR,
)
HISTORY_NOT_KEPT = FindingType(
    "history_not_kept",
    NOTICE,
    "the history is not being written to {name}: {cause}",
    "the history is written to {name} again",
    "Free space on its disk, or choose another `history_file`. Streams are not affected.",
    level=logging.WARNING,
)
HISTORY_DAMAGED = FindingType(
    "history_damaged",
    NOTICE,
    "the history file was damaged, and a new one has been created: the old one is now {name}",
    "the damaged history file {name} no longer exists",
    "Check the disk. Delete the old file, after saving what `sqlite3 FILE .recover` can read if you need it.",
    level=logging.WARNING,
)
OTHER_APP_FLOODS = FindingType(
    "other_app_floods",
    PROBLEM,
    "another app floods frames beside OBSTA: hosts get each broadcast twice",
    "no other app floods frames any more",
    "Set `unicast = false` and restart, which leaves all but multicast to that app. Or start without the app.",
)
RESTART_NEEDED = FindingType(
    "restart_needed",
    NOTICE,
    "{name} has changed in the configuration: it keeps its old value until a restart",
    "{name} no longer waits for a restart",
    "Restart the controller. Running streams lose nothing.",
    level=logging.WARNING,
)
CONTROLLER_BEHIND = FindingType(
    "controller_behind",
    NOTICE,
    "the controller is {seconds:.0f} s behind: joins are delayed, and probes and audits are deferred",
    "the controller has caught up",
    "Do nothing if many switches have just connected. If it lasts, give it a core of its own, or split the network.",
    hold_seconds=10,
    level=logging.WARNING,
)
ETCD_UNAVAILABLE = FindingType(
    "etcd_unavailable",
    PROBLEM,
    "{error}: nothing can be set over REST, and no standby can take over",
    "etcd answers again",
    "Repair etcd, or correct the network or the credentials for it.",
)
ETCD_HISTORY_GROWS = FindingType(
    "etcd_history_grows",
    NOTICE,
    "etcd does not permit this user to compact its history: it fills up unless auto-compaction is on",
    "etcd permits this user to compact its history",
    "Start etcd with `--auto-compaction-mode=revision --auto-compaction-retention=100`, or use its root role.",
    level=logging.WARNING,
)
NO_LEADER = FindingType(
    "no_leader",
    PROBLEM,
    "no controller is the leader: existing streams continue, and joins are not processed",
    "a controller is the leader again",
    "Wait a few seconds for the election. If it stays so, read each controller's log.",
    event_type="notice",
    level=logging.INFO,
)

# In the order in which health lists them.
FINDING_TYPES = tuple(value for value in list(globals().values()) if isinstance(value, FindingType))
