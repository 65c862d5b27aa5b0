/* SPDX-License-Identifier: GPL-2.0 */
/* Rust gets no bindings to the headers in this folder. */
#ifndef RMP_ADDRESS_H
#define RMP_ADDRESS_H

#include <net/ipv6.h>

union rmp_address {
	struct sockaddr_in v4;
	struct sockaddr_in6 v6;
};

/* Takes the 16 bytes of an IPv6 address, or of an IPv4 one mapped to that, and returns its size. */
static inline int rmp_address_set(union rmp_address *address, const u8 *ip, u16 port, u32 scope)
{
	struct in6_addr host;

	memcpy(&host, ip, sizeof(host));
	if (ipv6_addr_v4mapped(&host)) {
		address->v4 = (struct sockaddr_in){
			.sin_family = AF_INET,
			.sin_port = htons(port),
			.sin_addr.s_addr = host.s6_addr32[3],
		};
		return sizeof(address->v4);
	}
	address->v6 = (struct sockaddr_in6){
		.sin6_family = AF_INET6,
		.sin6_port = htons(port),
		.sin6_addr = host,
		.sin6_scope_id = scope,
	};
	return sizeof(address->v6);
}

#endif
