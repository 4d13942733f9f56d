// One node of ns-3's AODV, in real time, on a real interface.
//
//	ns3node INTERFACE MAC ADDRESS MASK [PEER]
//
// It answers pings. With a peer, it sends that one a UDP packet to port 9 five times a second.

#include "ns3/aodv-module.h"
#include "ns3/core-module.h"
#include "ns3/fd-net-device-module.h"
#include "ns3/internet-module.h"

// These come last: their PACKET_ macros clash with names in ns-3's headers.
#include <arpa/inet.h>
#include <linux/if_packet.h>
#include <net/ethernet.h>
#include <net/if.h>
#include <sys/socket.h>

using namespace ns3;

static void SendPacket(Ptr<Socket> socket)
{
	socket->Send(Create<Packet>(32));
	Simulator::Schedule(MilliSeconds(200), SendPacket, socket);
}

int main(int argc, char **argv)
{
	if (argc < 5) {
		std::cerr << "usage: ns3node INTERFACE MAC ADDRESS MASK [PEER]\n";
		return 2;
	}
	sockaddr_ll address = {};
	address.sll_family = AF_PACKET;
	address.sll_protocol = htons(ETH_P_ALL);
	address.sll_ifindex = if_nametoindex(argv[1]);
	int fd = socket(AF_PACKET, SOCK_RAW, 0);
	if (!address.sll_ifindex || bind(fd, (sockaddr *)&address, sizeof(address)) != 0) {
		perror(argv[1]);
		return 1;
	}
	GlobalValue::Bind("SimulatorImplementationType", StringValue("ns3::RealtimeSimulatorImpl"));
	GlobalValue::Bind("ChecksumEnabled", BooleanValue(true));

	Ptr<Node> node = CreateObject<Node>();
	Ptr<FdNetDevice> device = FdNetDeviceHelper().Install(node).Get(0)->GetObject<FdNetDevice>();
	device->SetAddress(Mac48Address(argv[2]));
	device->SetFileDescriptor(fd);

	InternetStackHelper stack;
	stack.SetIpv6StackInstall(false);
	stack.SetRoutingHelper(AodvHelper());
	stack.Install(node);
	Ptr<Ipv4> ip = node->GetObject<Ipv4>();
	uint32_t interface = ip->AddInterface(device);
	ip->AddAddress(interface, Ipv4InterfaceAddress(Ipv4Address(argv[3]), Ipv4Mask(argv[4])));
	ip->SetUp(interface);

	if (argc > 5) {
		Ptr<Socket> socket = Socket::CreateSocket(node, UdpSocketFactory::GetTypeId());
		socket->Connect(InetSocketAddress(Ipv4Address(argv[5]), 9));
		Simulator::ScheduleWithContext(node->GetId(), MilliSeconds(200), SendPacket, socket);
	}
	Simulator::Stop(Minutes(5));
	Simulator::Run();
}
