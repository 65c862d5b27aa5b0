/* SPDX-License-Identifier: GPL-2.0 */
#include <linux/types.h>

struct net;
struct rmp_event;
struct rmp_span;
struct sk_buff;
struct socket;

/* Takes bytes from a packet, and returns how many, or -errno. */
struct rmp_reader {
	int (*take)(struct rmp_reader *reader, struct sk_buff *packet, u32 offset, size_t len);
};

/* A socket's user data. */
struct rmp_watcher {
	struct rmp_event *event;
	/* If set, a softirq first offers it the bytes that have come. It says if that was enough. */
	bool (*arrived)(struct rmp_watcher *watcher, u32 bytes);
};

/* A socket's running totals, and the bytes that it holds. */
struct rmp_socket_reading {
	u32 acked;
	u32 received;
	u32 taken;
	u32 segments;
	u32 resent;
	u32 resent_needlessly;
	u32 packet_bytes;
	bool has_unacked;
	bool has_unread;
};

struct net *rmp_net_get_current(void);
void rmp_net_put(struct net *net);
void rmp_net_reserves_get(void);
void rmp_net_reserves_put(void);

struct socket *rmp_socket_new(struct net *net, bool ipv4, struct rmp_watcher *watcher);
void rmp_socket_close(struct socket *socket);
void rmp_socket_mark(struct socket *socket, bool urgent, u8 traffic_class);
int rmp_socket_connect(struct socket *socket, const u8 *ip, u16 port, u32 scope);
void rmp_socket_keep_alive(struct socket *socket, u32 idle_s, u32 stuck_s);
int rmp_socket_error(struct socket *socket);
void rmp_socket_look(struct socket *socket, struct rmp_socket_reading *reading);
int rmp_socket_send(struct socket *socket, const struct rmp_span *parts, size_t count, size_t len);
int rmp_socket_lend(struct socket *socket, const struct rmp_span *parts, size_t count, size_t len);
int rmp_socket_receive(struct socket *socket, u8 *bytes, size_t len);
void rmp_socket_lock(struct socket *socket);
void rmp_socket_unlock(struct socket *socket);
int rmp_socket_read(struct socket *socket, struct rmp_reader *reader);
int rmp_packet_copy(struct sk_buff *packet, u32 offset, void *to, u32 len);
