// The medium of the lab's ns3 tier: ns-3's 802.11g, in real time. It is told only each frame's size and priority, and the lab keeps the bytes.
//
// It reads lines from its standard input. The first say what the scene is, and the last of them is "start":
//   nodes COUNT SEED RTS_THRESHOLD
//   link A B LOSS_DB                   B hears A
//   move WIDTH HEIGHT RANGE SPEED      in place of links
//   patrol SPACING OFFSET RANGE SPEED  likewise: a row of relays, and the last node as a robot beside it
// From then on it takes these, and ends when its input does:
//   send ID FROM TO SIZE PRIORITY      TO is -1 for a broadcast
//   cut A B AFTER_US FOR_US            the two do not hear each other for a time
//   drive NODE AFTER_US                the robot sets out
// It writes "ready" once, and then:
//   heard ID NODE
//   acked ID 0, failed ID 0, or dropped ID 0 for a frame that a queue has dropped
//   quality NODE NEIGHBOUR DBM KBITS FRAMES RETRIES    four times a second, as mac80211 would have counted

#include <cmath>
#include <cstdio>
#include <iostream>
#include <map>
#include <sstream>
#include <thread>

#include "ns3/adhoc-wifi-mac.h"
#include "ns3/boolean.h"
#include "ns3/constant-velocity-mobility-model.h"
#include "ns3/double.h"
#include "ns3/global-value.h"
#include "ns3/mobility-helper.h"
#include "ns3/mobility-model.h"
#include "ns3/pointer.h"
#include "ns3/propagation-delay-model.h"
#include "ns3/propagation-loss-model.h"
#include "ns3/rng-seed-manager.h"
#include "ns3/simulator.h"
#include "ns3/socket.h"
#include "ns3/string.h"
#include "ns3/uinteger.h"
#include "ns3/wifi-mpdu.h"
#include "ns3/wifi-net-device.h"
#include "ns3/yans-wifi-channel.h"
#include "ns3/yans-wifi-helper.h"

using namespace ns3;

namespace {

constexpr double unheardDb = 500;
// At the edge of a moving node's range, the mean signal is just what a receiver needs to find a preamble: 16 dBm less 98 dB.
constexpr double edgeDb = 98, pathLossExponent = 3;
constexpr uint16_t etherType = 0x88b5;
constexpr uint32_t llcHeader = 8;

NodeContainer nodes;
NetDeviceContainer devices;
Ptr<MatrixPropagationLossModel> cuts;
std::map<std::pair<int, int>, int> cutCounts;

Ptr<MobilityModel> placeOf(int node) { return nodes.Get(node - 1)->GetObject<MobilityModel>(); }

// A meter is what a node keeps of one neighbour.
struct Meter {
    double signal = 0;
    Time heard;
    uint64_t bitrate = 0;
    int frames = 0, retries = 0;
};
std::map<std::pair<int, int>, Meter> meters;
std::map<Mac48Address, int> nodeOf;
std::map<int, int> lastReceiver; // an ACK does not name its sender
double patrolLength, patrolSpeed;

// say names the frame whose ID is at an offset of the packet.
void say(const char* what, Ptr<const Packet> packet, uint32_t offset, int node) {
    uint32_t words[3] = {};
    packet->CopyData(reinterpret_cast<uint8_t*>(words), offset + sizeof(uint32_t));
    std::printf("%s %u %d\n", what, words[offset / sizeof(uint32_t)], node);
}

bool heard(Ptr<NetDevice> device, Ptr<const Packet> packet, uint16_t type, const Address&) {
    if (type == etherType) {
        say("heard", packet, 0, device->GetNode()->GetId() + 1);
    }
    return true;
}

void acked(Ptr<const WifiMpdu> mpdu) { say("acked", mpdu->GetPacket(), llcHeader, 0); }

void dropped(WifiMacDropReason reason, Ptr<const WifiMpdu> mpdu) {
    if (mpdu->GetHeader().GetAddr1().IsGroup()) {
        return;
    }
    say(reason == WIFI_MAC_DROP_REACHED_RETRY_LIMIT ? "failed" : "dropped", mpdu->GetPacket(), llcHeader, 0);
}

void sendFrame(uint32_t id, int from, int to, int size, int priority) {
    Ptr<Packet> packet = Create<Packet>(reinterpret_cast<const uint8_t*>(&id), sizeof id);
    packet->AddPaddingAtEnd(std::max(size - int(sizeof id), 0));
    SocketPriorityTag tag;
    tag.SetPriority(priority);
    packet->AddPacketTag(tag);
    // A frame for a station that does not exist fails after its retries.
    Address receiver = to > 0 ? devices.Get(to - 1)->GetAddress() : Address(Mac48Address(to < 0 ? "ff:ff:ff:ff:ff:ff" : "02:ff:ff:ff:ff:ff"));
    devices.Get(from - 1)->Send(packet, receiver, etherType);
}

void meterHeard(int node, Ptr<const Packet> packet, uint16_t, WifiTxVector, MpduInfo, SignalNoiseDbm power, uint16_t) {
    constexpr double weight = 8; // of mac80211's average
    WifiMacHeader header;
    packet->PeekHeader(header);
    if ((header.IsData() || header.IsAck()) && (header.GetAddr1().IsGroup() || nodeOf[header.GetAddr1()] == node)) {
        Meter& m = meters[{node, header.IsAck() ? lastReceiver[node] : nodeOf[header.GetAddr2()]}];
        m.signal = m.signal == 0 ? power.signal : m.signal + (power.signal - m.signal) / weight;
        m.heard = Simulator::Now();
    }
}

void meterSent(int node, Ptr<const Packet> packet, uint16_t, WifiTxVector vector, MpduInfo, uint16_t) {
    WifiMacHeader header;
    packet->PeekHeader(header);
    if (header.IsData() && !header.GetAddr1().IsGroup()) {
        Meter& m = meters[{node, lastReceiver[node] = nodeOf[header.GetAddr1()]}];
        if (header.IsRetry()) {
            m.retries++;
        } else {
            m.frames++;
            m.bitrate = vector.GetMode().GetDataRate(vector) / 1000;
        }
    }
}

void tellQualities() {
    for (auto& [link, m] : meters) {
        if (link.second > 0 && m.signal != 0 && Simulator::Now() - m.heard < Seconds(3)) {
            std::printf("quality %d %d %.0f %lu %d %d\n", link.first, link.second, m.signal, m.bitrate, m.frames, m.retries);
        }
        m.frames = m.retries = 0;
    }
    Simulator::Schedule(MilliSeconds(250), &tellQualities);
}

// ns-3's ad hoc stations send no beacons, by which those of a real IBSS know the signal of an idle link. These stand in for them.
void sendBeacon(int node, Ptr<UniformRandomVariable> random) {
    devices.Get(node - 1)->Send(Create<Packet>(60), Mac48Address::GetBroadcast(), etherType + 1);
    Simulator::Schedule(MilliSeconds(random->GetInteger(200, 400)), &sendBeacon, node, random);
}

void drive(int node, double direction) {
    if (patrolSpeed > 0) {
        DynamicCast<ConstantVelocityMobilityModel>(placeOf(node))->SetVelocity(Vector(direction * patrolSpeed, 0, 0));
        Simulator::Schedule(Seconds(patrolLength / patrolSpeed), &drive, node, -direction);
    }
}

void changeCut(int a, int b, int by) {
    int count = cutCounts[std::minmax(a, b)] += by;
    cuts->SetLoss(placeOf(a), placeOf(b), count > 0 ? unheardDb : 0);
}

void takeOrders() {
    for (std::string line, word; std::getline(std::cin, line);) {
        std::istringstream order(line);
        int64_t a = 0, b = 0, c = 0, d = 0, e = 0;
        order >> word >> a >> b >> c >> d >> e;
        if (word == "send") {
            Simulator::ScheduleWithContext(b - 1, Seconds(0), &sendFrame, a, b, c, d, e);
        } else if (word == "drive") {
            Simulator::ScheduleWithContext(a - 1, MicroSeconds(b), &drive, a, 1.0);
        } else if (word == "cut") {
            Simulator::ScheduleWithContext(a - 1, MicroSeconds(c), &changeCut, a, b, 1);
            Simulator::ScheduleWithContext(a - 1, MicroSeconds(c + d), &changeCut, a, b, -1);
        }
    }
    std::_Exit(0);
}

StringValue upTo(double most) { return StringValue("ns3::UniformRandomVariable[Max=" + std::to_string(most) + "]"); }

Ptr<PropagationLossModel> lossByDistance(double range) {
    auto distance = CreateObject<LogDistancePropagationLossModel>();
    distance->SetPathLossExponent(pathLossExponent);
    distance->SetReference(1, edgeDb - 10 * pathLossExponent * std::log10(range));
    return distance;
}

Ptr<PropagationLossModel> setPatrol(std::istream& order) {
    double spacing, offset, range;
    order >> spacing >> offset >> range >> patrolSpeed;
    MobilityHelper mobility;
    mobility.SetMobilityModel("ns3::ConstantVelocityMobilityModel");
    mobility.Install(nodes);
    int robot = nodes.GetN();
    for (int node = 1; node <= robot; node++) {
        placeOf(node)->SetPosition(node < robot ? Vector((node - 1) * spacing, 0, 0) : Vector(0, offset, 0));
        Simulator::ScheduleWithContext(node - 1, MilliSeconds(10 * node), &sendBeacon, node, CreateObject<UniformRandomVariable>());
    }
    patrolLength = (robot - 2) * spacing;
    return lossByDistance(range);
}

Ptr<PropagationLossModel> setMoving(std::istream& order) {
    double width, height, range, speed;
    order >> width >> height >> range >> speed;
    auto places = CreateObjectWithAttributes<RandomRectanglePositionAllocator>("X", upTo(width), "Y", upTo(height));
    MobilityHelper mobility;
    mobility.SetPositionAllocator(places);
    if (speed > 0) {
        mobility.SetMobilityModel("ns3::RandomWaypointMobilityModel", "PositionAllocator", PointerValue(places),
                                  "Speed", StringValue("ns3::ConstantRandomVariable[Constant=" + std::to_string(speed) + "]"),
                                  "Pause", StringValue("ns3::ConstantRandomVariable[Constant=0]"));
    }
    mobility.Install(nodes);
    return lossByDistance(range);
}

Ptr<PropagationLossModel> readPaths() {
    auto links = CreateObject<MatrixPropagationLossModel>();
    links->SetDefaultLoss(unheardDb);
    Ptr<PropagationLossModel> paths = links;
    for (std::string line, word; std::getline(std::cin, line) && line != "start";) {
        std::istringstream order(line);
        order >> word;
        if (word == "move" || word == "patrol") {
            paths = word == "move" ? setMoving(order) : setPatrol(order);
            continue;
        }
        if (!placeOf(1)) {
            MobilityHelper().Install(nodes);
        }
        int a, b;
        double loss;
        order >> a >> b >> loss;
        links->SetLoss(placeOf(a), placeOf(b), loss, false);
    }
    return paths;
}

void installRadios(Ptr<PropagationLossModel> paths, uint32_t rtsThreshold) {
    auto rayleigh = CreateObjectWithAttributes<NakagamiPropagationLossModel>("m0", DoubleValue(1), "m1", DoubleValue(1), "m2", DoubleValue(1));
    cuts = CreateObject<MatrixPropagationLossModel>();
    cuts->SetDefaultLoss(0);
    paths->SetNext(cuts);
    cuts->SetNext(rayleigh);
    auto channel = CreateObject<YansWifiChannel>();
    channel->SetPropagationLossModel(paths);
    channel->SetPropagationDelayModel(CreateObject<ConstantSpeedPropagationDelayModel>());
    YansWifiPhyHelper phy;
    phy.SetChannel(channel);
    phy.SetFrameCaptureModel("ns3::SimpleFrameCaptureModel");
    WifiMacHelper mac;
    mac.SetType("ns3::AdhocWifiMac", "QosSupported", BooleanValue(true));
    WifiHelper wifi;
    wifi.SetStandard(WIFI_STANDARD_80211g);
    wifi.SetRemoteStationManager("ns3::MinstrelWifiManager", "RtsCtsThreshold", UintegerValue(rtsThreshold));
    devices = wifi.Install(phy, mac, nodes);
    for (auto device = devices.Begin(); device != devices.End(); ++device) {
        (*device)->SetReceiveCallback(MakeCallback(&heard));
        Ptr<WifiMac> station = DynamicCast<WifiNetDevice>(*device)->GetMac();
        station->TraceConnectWithoutContext("AckedMpdu", MakeCallback(&acked));
        station->TraceConnectWithoutContext("DroppedMpdu", MakeCallback(&dropped));
        int node = nodeOf[station->GetAddress()] = (*device)->GetNode()->GetId() + 1;
        station->GetWifiPhy()->TraceConnectWithoutContext("MonitorSnifferRx", MakeBoundCallback(&meterHeard, node));
        station->GetWifiPhy()->TraceConnectWithoutContext("MonitorSnifferTx", MakeBoundCallback(&meterSent, node));
    }
}

void begin() {
    std::thread(takeOrders).detach();
    std::printf("ready\n");
    tellQualities();
}

} // namespace

int main() {
    std::setvbuf(stdout, nullptr, _IOLBF, 0);
    GlobalValue::Bind("SimulatorImplementationType", StringValue("ns3::RealtimeSimulatorImpl"));
    std::string word;
    uint64_t count, seed, rtsThreshold;
    std::cin >> word >> count >> seed >> rtsThreshold >> std::ws;
    RngSeedManager::SetRun(seed);
    nodes.Create(count);
    installRadios(readPaths(), rtsThreshold);
    Simulator::Schedule(MilliSeconds(1), &begin);
    Simulator::Stop(Hours(24));
    Simulator::Run();
}
